//! Usual mistakes and mishaps. Each must be answered with its cause and a remedy.

use super::machine::USER;
use super::world::Resolver::Plain;
use super::world::{ROUTER, VPS_ADDRESS, World, enlist, found, invite};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_reasons_why_a_peer_is_silent_are_told_apart,
        a_firewall_that_drops_the_tun_is_named,
        a_member_that_is_off_is_called_offline_even_after_a_restart,
        sudo_in_the_wrong_place_names_the_other_user,
        an_invitation_and_a_secret_work_wherever_they_can_and_are_named_elsewhere,
        revoking_a_holder_of_the_secret_says_that_it_is_still_in,
        an_invitation_that_is_used_twice_or_allows_too_little_says_what_to_do,
        slips_in_a_prefix_a_peer_or_the_name_of_an_exit_are_explained,
        words_of_other_products_lead_to_ours,
    ]
}

fn the_reasons_why_a_peer_is_silent_are_told_apart() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    found(&vps, "up --detach");
    world.lab.filter(1, "input", "th dport 7001 drop");
    world.lab.filter(ROUTER, "input", "th dport 7001 drop");
    // Several of these peers are one host, whose ICMP errors about one port would use up those about another.
    for host in [1, ROUTER] {
        world.lab.sh(host, "sysctl net.ipv4.icmp_ratemask=0");
    }
    let expected = [
        (VPS_ADDRESS.to_owned(), "another secret"),
        (format!("{VPS_ADDRESS}:7000"), "nothing listens on port 7000"),
        (format!("{VPS_ADDRESS}:22"), "another program has its port"),
        (format!("{VPS_ADDRESS}:7001"), "a firewall drops it or the host is off"),
        ("192.168.2.1:7001".into(), "the host is there, but a firewall drops"),
        ("192.168.2.77".into(), "no host is at that address"),
        ("203.0.113.77".into(), "no host is at that address"),
        ("10.44.1.1".into(), "an address within the mesh"),
        ("nowhere.example.org".into(), "does not resolve"),
    ];
    let peers: Vec<_> = expected.iter().map(|(peer, _)| peer.as_str()).collect();
    let started =
        alice.says(&format!("sudo tunhop init --peer {}; sudo tunhop up --detach", peers.join(",")));
    assert!(started.contains("no peer has answered"), "{started}");
    for (peer, cause) in &expected {
        alice.wait_for(&format!("tunhop doctor | grep -F '{peer}' | grep '{cause}'"));
    }
    assert!(!alice.says("tunhop doctor").contains("name a member"));
    vps.wait_for("tunhop doctor | grep 'a node with another secret tries'");
    alice.refuses("tunhop health --neighbors 1", 1, &["0 of the 1"]);
}

fn a_firewall_that_drops_the_tun_is_named() {
    require(&["nft"]);
    let lab = Lab::up("chain:2");
    let doctor = || text(&lab.command(1, "tunhop doctor").output().unwrap());
    assert!(doctor().contains("the host admits what comes from tunhop0"));
    lab.filter(1, "input", "iifname tunhop0 meta l4proto != icmp drop");
    assert!(doctor().contains("only the ports that it has opened"));
    lab.sh(1, "tunhop doctor");
    lab.filter(1, "input", "iifname tunhop0 drop");
    for words in ["PROBLEM  firewall", "ufw allow in on tunhop0", "firewall-cmd", "th dport 6980 accept"] {
        assert!(doctor().contains(words), "{}", doctor());
    }
}

fn a_member_that_is_off_is_called_offline_even_after_a_restart() {
    require_root();
    let lab = Lab::up("chain:3");
    let members = lab.sh(1, "tunhop members");
    for (name, state) in [("n1", "this node"), ("n2", "online, direct"), ("n3", "online, relayed  ~")] {
        assert!(members.lines().any(|row| row.starts_with(name) && row.contains(state)), "{members}");
    }
    lab.run("stop n3");
    wait_until("n3 is missed", || lab.member(1, "n3")["reachable"] == false);
    for restarted in [false, true] {
        for command in ["ping -c1", "trace"] {
            let error = fail(&mut lab.command(1, &format!("tunhop {command} n3")), 1);
            assert!(error.contains("n3 is offline, last seen"), "{error}");
        }
        assert_eq!(lab.sh(1, "tunhop ip n3; tunhop ip -6"), "10.44.0.3\nfd44::1\n");
        if !restarted {
            for verb in ["stop n2", "stop n1", "start n1"] {
                lab.run(verb);
            }
        }
    }
    let warnings = lab.sh(1, "tunhop invite n3 2>&1 >invitation");
    assert!(warnings.contains("holds the secret and is offline"), "{warnings}");
}

fn sudo_in_the_wrong_place_names_the_other_user() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    found(&vps, "up --detach");
    vps.refuses("tunhop up", 2, &["root has state in /var/lib/tunhop", "sudo"]);
    vps.refuses("sudo tunhop init", 1, &["holds a mesh already", "`sudo tunhop leave`"]);
    vps.refuses("sudo tunhop up --detach", 1, &["`sudo tunhop down`"]);

    invite(&vps, &alice, "alice");
    let advice = alice.sh("tunhop join alice.txt");
    let state = format!("/home/{USER}/.local/state/tunhop");
    for command in ["up", "up --detach", "service install"] {
        alice.refuses(&format!("sudo tunhop {command}"), 2, &[&state]);
    }
    alice.sh(advice.rsplit('`').nth(1).unwrap());
    for command in ["status", "down", "set proxy=1080"] {
        alice.refuses(&format!("sudo tunhop {command}"), 1, &[&format!("the user {USER} runs one")]);
    }
    assert!(alice.says("sudo tunhop init; sudo tunhop leave --yes").contains("in another mesh"));
    alice.sh(&format!("tunhop down; sudo tunhop join {state}/invitation; sudo tunhop up --detach"));
    alice.wait_for("ping -c1 -W1 vps");
}

fn an_invitation_and_a_secret_work_wherever_they_can_and_are_named_elsewhere() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    vps.sh("sudo tunhop init --subnet 10.77.0.0/16; sudo tunhop up --detach");
    invite(&vps, &alice, "alice");
    alice.refuses("TUNHOP_SECRET=$(cat alice.txt) tunhop up", 2, &["an invitation", "TUNHOP_INVITATION"]);
    alice.refuses("tunhop up --secret-file alice.txt", 2, &["an invitation", "tunhop join"]);
    alice.refuses("tunhop join bob.txt", 2, &["cannot read bob.txt"]);
    alice.refuses("touch empty; tunhop join empty", 2, &["empty"]);
    alice.sh("TUNHOP_INVITATION=$(cat alice.txt) tunhop up --detach --no-tun --http 6981");
    alice.wait_for("TUNHOP_HEALTH_NEIGHBORS=1 tunhop health; curl -sf 127.0.0.1:6981/healthz?neighbors=1");
    assert!(!alice.works("curl -sf 127.0.0.1:6981/healthz?neighbors=2"));
    assert!(!alice.works("grep -r tunhop1 .local"));
    alice.sh("tunhop down");

    alice.sh("sudo tunhop init --peer 192.0.2.1");
    alice.refuses("sudo tunhop join alice.txt", 1, &["the secret of a mesh", "--force"]);
    alice.sh("sudo tunhop join --force alice.txt; sudo tunhop up --detach");
    alice.wait_for("ping -c1 -W1 vps");

    let secret = vps.sh("sudo cat /var/lib/tunhop/mesh.secret");
    alice.sh(&format!("sudo tunhop leave --yes; echo {} > secret", secret.trim()));
    alice.refuses("TUNHOP_INVITATION=$(cat secret) tunhop up", 2, &["TUNHOP_SECRET"]);
    alice.sh(
        "sudo tunhop join --peer vps.example.org --subnet 10.77.0.0/16 < secret; sudo tunhop up --detach",
    );
    alice.wait_for("ping -4 -c1 -W1 vps | grep 10.77.");
    alice.sh("sudo tunhop invite carol");
}

fn revoking_a_holder_of_the_secret_says_that_it_is_still_in() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    found(&vps, "up --detach");
    enlist(&vps, &alice, "alice", "up --detach");
    let secret = vps.sh("sudo cat /var/lib/tunhop/mesh.secret");
    alice.sh(&format!(
        "sudo tunhop leave -y; sudo tunhop join --peer {VPS_ADDRESS} <<< {secret}sudo tunhop up --detach"
    ));
    vps.wait_for("tunhop members --wide | grep 'alice.*holds the secret'");
    vps.refuses("sudo tunhop revoke alice", 1, &["still in", "secret"]);
}

fn an_invitation_that_is_used_twice_or_allows_too_little_says_what_to_do() {
    let world = World::new();
    let [vps, alice, bob] = world.boot([Plain, Plain, Plain]);
    found(&vps, "up --detach");
    enlist(&vps, &alice, "alice", "service install");
    bob.says(&format!("sudo tunhop join {}sudo tunhop service install", alice.sh("cat alice.txt")));
    bob.wait_for("tunhop doctor | grep -A1 'one invitation was used twice' | grep -F 'sudo tunhop leave'");
    assert!(!bob.says("tunhop doctor").contains("chmod"));
    assert!(bob.says("sudo tunhop leave --yes").contains("also shuts out any other host"));

    alice.refuses("sudo tunhop set name=laptop", 2, &["invitation decides", "tunhop revoke alice"]);
    vps.refuses("sudo tunhop exit alice", 1, &["its invitation allows none"]);
    let offer = "sudo tunhop set announce.prefixes=0.0.0.0/0,::/0";
    let address = alice.sh("tunhop ip");
    let advice = fail(&mut alice.command(offer), 2);
    let (purpose, advice) = advice.split_once("to change that").unwrap();
    assert!(purpose.contains("`sudo tunhop exit NAME`"), "{purpose}");
    let commands: Vec<_> =
        advice.split('`').skip(1).step_by(2).map(|command| format!("{command}\n")).collect();
    let invitation =
        vps.sh(&(commands[..2].concat().replace("> FILE", "--peer vps.example.org > FILE") + "cat FILE"));
    alice.sh(&format!(
        "echo {} > FILE\n{}{offer}",
        invitation.lines().last().unwrap(),
        commands[2..].concat()
    ));
    vps.wait_for("sudo tunhop exit alice");
    assert_eq!(alice.sh("tunhop ip"), address);
}

fn slips_in_a_prefix_a_peer_or_the_name_of_an_exit_are_explained() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    found(&vps, "up --detach");
    enlist(&vps, &alice, "alice", "up --detach");
    for command in ["sudo tunhop set announce.prefixes=0.0.0.0", "tunhop doctor"] {
        assert!(vps.says(command).contains("the whole Internet is 0.0.0.0/0"), "{command}");
    }
    assert!(vps.says("sudo tunhop invite bob --announce 192.168.3.0").contains("192.168.3.0/24"));
    assert!(!vps.says("sudo tunhop set announce.prefixes=0.0.0.0/0,192.0.2.7").contains("single address"));
    assert!(
        vps.says("sudo tunhop invite carol --peer vps.exmaple.org")
            .contains("vps.exmaple.org does not resolve")
    );
    assert!(!vps.says("sudo tunhop invite dave --peer vps.example.org").contains("warning"));
    alice.refuses("sudo tunhop exit vps.example.org", 2, &["name in the mesh", "`tunhop exit` lists"]);
    alice.wait_for("sudo tunhop exit vps.mesh.internal | grep 'The exit is vps'");
}

fn words_of_other_products_lead_to_ours() {
    for (typed, meant) in [
        ("peers", "tunhop members"),
        ("stop", "tunhop down"),
        ("lab up ring", "ring:5"),
        ("service stop", "tunhop down"),
        ("set --exit-node=vps", "tunhop exit NAME"),
        ("membrs", "members"),
    ] {
        let error = fail(&mut shell(&format!("tunhop {typed}")), 2);
        assert!(error.contains(meant), "{error}");
    }
    assert!(!fail(&mut shell("tunhop keepr"), 2).contains("keeper"));
}
