//! Runs the commands of the README and of the manual's guide, word for word.

use super::machine::Machine;
use super::world::Resolver::{Plain, Resolved};
use super::world::{ROUTER, VPS_ADDRESS, WHOAMI, World};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![the_readme_works_word_for_word_and_after_a_reboot, the_guide_works_word_for_word]
}

/// These only read, and a person would type them a moment later than a script does.
const REPEATABLE: [&str; 3] = ["ssh ", "ping ", "curl "];

/// Runs every line that follows a comment such as `# On bob` in a block of commands, on that machine.
/// `check` gets each line with its output. Returns how many there were.
fn follow(page: &str, machines: &[Machine; 3], mut check: impl FnMut(&str, &str)) -> usize {
    let mut current: Option<&Machine> = None;
    let mut count = 0;
    for line in page.lines().filter(|line| !line.is_empty()) {
        if line.starts_with("```") {
            current = None;
        } else if let Some(place) = line.strip_prefix("# On ") {
            let index = ["vps", "alice", "bob"].iter().position(|name| place.starts_with(name)).expect(line);
            current = Some(&machines[index]);
            // The reader carries the invitations over.
            let invitations =
                machines[0].sh("shopt -s nullglob; for f in *.txt; do echo \"echo $(cat $f) > $f\"; done");
            machines[index].sh(&invitations);
        } else if let Some(machine) = current {
            if REPEATABLE.iter().any(|command| line.starts_with(command)) {
                machine.wait_for(line);
            }
            check(line, &machine.sh(line));
            count += 1;
        }
    }
    count
}

/// Lets the user log in everywhere with no question asked.
fn allow_ssh(machines: &[Machine; 3]) {
    let key = machines[0].sh("ssh-keygen -qN '' -t ed25519 -f key; cat key");
    for machine in machines {
        machine.sh(&format!(
            "umask 077; mkdir .ssh; cd .ssh; echo '{key}' > id_ed25519; ssh-keygen -yf id_ed25519 > authorized_keys
             printf 'StrictHostKeyChecking no\\nConnectTimeout 2\\n' > config"
        ));
    }
}

fn the_readme_works_word_for_word_and_after_a_reboot() {
    let world = World::new();
    let mut machines = world.boot([Plain, Plain, Resolved]);
    allow_ssh(&machines);
    let [_, _, bob] = &machines;
    let mut sources = Vec::new();
    let count = follow(include_str!("../../../README.md"), &machines, |line, _| {
        if line.starts_with("sudo tunhop exit") {
            sources.push(bob.sh(WHOAMI));
        }
    });
    assert!(count >= 10, "only {count} lines were found");
    assert_eq!(sources, [VPS_ADDRESS, "192.168.3.2"]);

    machines[0].reboot();
    machines[2].reboot();
    let [vps, _, bob] = &machines;
    wait_until("each can log in to the other", || bob.says("ssh vps ssh bob hostname").ends_with("bob\n"));
    assert_eq!(vps.ask("status")["names"][0], "/etc/hosts");
    assert_eq!(bob.ask("status")["names"], serde_json::json!(["systemd-resolved"]));
}

fn the_guide_works_word_for_word() {
    let world = World::new();
    // The printer is on bob's LAN, which nobody else has a route to.
    world.lab.sh(ROUTER, "ip address add 192.168.3.9/24 dev to-n3");
    world.lab.filter(ROUTER, "input", "ip daddr 192.168.3.9 iifname != to-n3 drop");
    let machines = world.boot([Resolved, Resolved, Plain]);
    allow_ssh(&machines);
    let count = follow(include_str!("../../../docs/guide.md"), &machines, |line, output| {
        if line.starts_with("tunhop members") {
            assert!(output.lines().all(|row| row.len() <= 80), "{output}");
        }
    });
    assert!(count >= 20, "only {count} lines were found");
    let [vps, _, bob] = &machines;
    assert_eq!(bob.sh("sudo find /var/lib /etc -name '*tunhop*'; grep tunhop /etc/hosts || true"), "");
    assert!(!vps.sh("tunhop members").contains("bob"));
    assert!(vps.sh("tunhop members --all").contains("revoked"));
}
