//! The examples and the list of files in the man pages.

/// Each is a purpose with its command line. The first few together are the example for the whole program.
const EXAMPLES: &[(&str, &str)] = &[
    ("Make a mesh on the first host:", "sudo tunhop init"),
    ("Run the node now and at every boot:", "sudo tunhop service install"),
    (
        "Invite bob, who will dial this host by its name:",
        "sudo tunhop invite bob --peer vps.example.org > bob.txt",
    ),
    ("Enter the mesh on bob's host:", "sudo tunhop join bob.txt"),
    ("See who is online:", "tunhop members"),
    ("Make one beside a LAN that uses the default range:", "sudo tunhop init --subnet 10.77.0.0/16"),
    ("Run it without root, behind a proxy:", "tunhop service install --no-tun --proxy 1080"),
    ("Stop it, and no longer start it at boot:", "sudo tunhop service uninstall"),
    ("Invite a gateway to a home network:", "sudo tunhop invite home --announce 192.168.1.0/24 > home.txt"),
    ("Invite an exit for a month:", "sudo tunhop invite vps --exit --expires 30d > vps.txt"),
    ("Give it another month:", "sudo tunhop invite vps --renew --expires 30d > vps.renewal"),
    (
        "Invite with no node running:",
        "tunhop invite bob --secret-file mesh.secret --peer vps.example.org > bob.txt",
    ),
    ("Join as a holder of the secret:", "sudo tunhop join mesh.secret --peer vps.example.org"),
    ("Run the node in the background until the next boot:", "sudo tunhop up --detach"),
    ("Run a node from a file, in the foreground:", "sudo tunhop up --config node.yaml"),
    ("Stop the node:", "sudo tunhop down"),
    ("Show groups, relays and revoked members too:", "tunhop members --all --wide"),
    ("Watch the traffic:", "tunhop status --follow"),
    ("Print bob's address:", "tunhop ip bob"),
    ("List the exits:", "tunhop exit"),
    ("Send the whole host through vps:", "sudo tunhop exit vps --all-traffic"),
    ("Go direct again:", "sudo tunhop exit none"),
    ("Offer an exit:", "sudo tunhop set announce.prefixes=0.0.0.0/0,::/0"),
    ("Forget a value:", "sudo tunhop set --unset peers"),
    ("Try a file before the service reads it:", "sudo tunhop check --config /etc/tunhop/tunhop.yaml"),
    ("Find out why nobody answers:", "tunhop doctor"),
    ("Send ten probes to bob:", "tunhop ping -c 10 bob"),
    ("See who relays for bob:", "tunhop trace bob"),
    ("Watch the log:", "sudo tunhop logs --follow"),
    ("Fail unless the node has a link:", "tunhop health --neighbors 1"),
    ("Shut bob out:", "sudo tunhop revoke bob"),
    ("Sign that with no node running:", "tunhop revoke bob --secret-file mesh.secret > bob.revoked"),
    ("Hand it to any member:", "sudo tunhop revoke --apply < bob.revoked"),
    ("See who would get the new secret:", "sudo tunhop rotate --dry-run"),
    ("Move to a new secret, which carol does not get:", "sudo tunhop rotate --without carol"),
    (
        "Sign a rotation with no node running:",
        "tunhop rotate --secret-file mesh.secret -o new.secret > rotation",
    ),
    ("Start it on any member:", "sudo tunhop rotate --apply < rotation"),
    ("Leave without being asked again:", "sudo tunhop leave --yes"),
    ("List the links for a script:", "tunhop neighbors --json"),
    ("List the routes:", "tunhop routes"),
    ("Draw the mesh:", "tunhop topology --dot | dot -Tsvg > mesh.svg"),
    ("Make a secret for containers:", "tunhop secret -o mesh.secret"),
    ("Print the key for an invitation that holds no private one:", "sudo tunhop key"),
    ("See that an installation works:", "tunhop demo"),
    ("Record ten seconds for Wireshark:", "sudo tunhop capture -w olsr.pcap --duration 10s"),
    ("Fetch a page through the exit:", "tunhop exec -- curl https://example.org"),
    ("Build a ring of six nodes:", "tunhop lab up ring:6"),
    ("Cut a link:", "tunhop lab cut n1 n2"),
    ("Ping across it:", "tunhop lab exec n1 -- ping n2"),
    ("Remove it:", "tunhop lab down"),
    ("Simulate a grid:", "tunhop sim run grid:5x5"),
    ("Repeat an experiment:", "tunhop sim study flooding --quick"),
    (
        "Complete commands in bash:",
        "tunhop completions bash > ~/.local/share/bash-completion/completions/tunhop",
    ),
    ("Write these pages:", "tunhop man pages"),
];

const INTRODUCTORY: usize = 5;

pub const FILES: [(&str, &str); 6] = [
    (
        "/var/lib/tunhop",
        "Root's state: the node's key, its secret or invitation, and what `tunhop set` has stored. Other \
         users have ~/.local/state/tunhop.",
    ),
    ("/var/lib/tunhop/tunhop.log", "The log of a detached node. The service logs to the journal."),
    (
        "/run/tunhop/control.sock",
        "The socket by which commands reach root's node. Other users have \
         $XDG_RUNTIME_DIR/tunhop/control.sock.",
    ),
    ("/etc/tunhop/tunhop.yaml", "Optional settings of the system's service."),
    (
        "/etc/systemd/system/tunhop.service",
        "The service. Other users have ~/.config/systemd/user/tunhop.service.",
    ),
    ("/etc/hosts", "A marked block has the members' names, unless systemd-resolved has them."),
];

/// Returns the examples for a command such as `tunhop lab up`. One that has none gets those of its parent.
pub fn of(command: &str) -> Vec<(&'static str, &'static str)> {
    let Some((parent, _)) = command.rsplit_once(' ') else { return EXAMPLES[..INTRODUCTORY].into() };
    let is_about =
        |line: &str| format!("{} ", line.trim_start_matches("sudo ")).starts_with(&format!("{command} "));
    let own: Vec<_> = EXAMPLES.iter().copied().filter(|(_, line)| is_about(line)).collect();
    if own.is_empty() { of(parent) } else { own }
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::*;
    use crate::cli::Command;

    #[test]
    fn every_example_parses_and_every_command_has_one() {
        for (_, line) in EXAMPLES {
            let words = line
                .trim_start_matches("sudo ")
                .split(' ')
                .take_while(|word| !["|", ">", "<"].contains(word));
            assert!(Command::try_parse_from(words).is_ok(), "{line}");
        }
        for command in Command::command().get_subcommands() {
            let typed = format!("tunhop {}", command.get_name());
            assert!(of(&typed).iter().all(|(_, line)| line.contains(&typed)), "{typed} has no example");
        }
    }
}
