//! The members' names, for every program on the host.

use serde_json::json;

use super::machine::Machine;
use super::world::Resolver::{Plain, Resolved};
use super::world::{VPS_ADDRESS, World, enlist, found, invite};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_hosts_file_is_shared_with_others_and_left_as_it_was,
        a_name_reaches_a_member_whose_host_has_no_ipv6,
        a_member_shadows_no_name_that_the_host_has,
        resolved_keeps_the_names_whatever_happens_to_it,
        a_second_node_and_a_host_that_cannot_be_written_are_left_alone,
        names_work_in_a_lab,
    ]
}

fn address_of(machine: &Machine, name: &str) -> String {
    machine.says(&format!("getent ahostsv4 {name}")).split(' ').next().unwrap().into()
}

#[track_caller]
fn wait_for_name(machine: &Machine, name: &str, address: &str) {
    wait_until(&format!("{name} is {address}"), || address_of(machine, name) == address.trim());
}

fn the_hosts_file_is_shared_with_others_and_left_as_it_was() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    found(&vps, "up --detach");
    let address = vps.sh("tunhop ip");
    let original = alice.sh("cat /etc/hosts");
    enlist(&vps, &alice, "alice", "service install");
    wait_for_name(&alice, "vps", &address);

    // An editor replaces the file with a copy that lacks the block, and a script appends to it.
    alice.sh("sudo sed -i -e '/tunhop/d' -e '/mesh.internal/d' -e '1i 192.0.2.1 first' /etc/hosts");
    wait_for_name(&alice, "vps.mesh.internal", &address);
    alice.sh("echo 192.0.2.2 last | sudo tee -a /etc/hosts; sudo tunhop service uninstall");
    let edited = format!("192.0.2.1 first\n{original}192.0.2.2 last\n");
    assert_eq!(alice.sh("cat /etc/hosts"), edited);

    alice.sh("cp /etc/hosts hosts; sudo chown root hosts; sudo mount --bind hosts /etc/hosts");
    for next_start in ["--set names=off", "--no-tun"] {
        alice.sh("sudo tunhop up --detach");
        alice.wait_for("grep -w vps hosts");
        let pid = alice.ask("status")["pid"].clone();
        alice.sh(&format!("sudo kill -STOP {pid}; sudo kill -9 $(pgrep -P {pid}) {pid}"));
        alice.wait_for(&format!("! test -e /proc/{pid}"));
        alice.sh(&format!("grep -w vps hosts; sudo tunhop up --detach {next_start}"));
        assert_eq!(alice.sh("cat hosts"), edited);
        alice.sh("sudo tunhop down");
    }

    // A member that is away keeps its name, and one that is revoked does not.
    let absent = vps.sh("tunhop ip alice");
    vps.sh("sudo tunhop down; sudo tunhop up --detach");
    wait_for_name(&vps, "alice", &absent);
    vps.sh("sudo tunhop revoke alice");
    wait_for_name(&vps, "alice", "");
}

fn a_name_reaches_a_member_whose_host_has_no_ipv6() {
    let world = World::new();
    let [vps, alice, bob] = world.boot([Plain, Plain, Resolved]);
    world.lab.sh(1, "sysctl -q net.ipv6.conf.default.disable_ipv6=1");
    found(&vps, "up --detach");
    for (laptop, name) in [(&alice, "alice"), (&bob, "bob")] {
        enlist(&vps, laptop, name, "up --detach");
        laptop.wait_for("ping -c1 -W1 vps && ping -c1 -W1 vps.mesh.internal");
    }
}

fn a_member_shadows_no_name_that_the_host_has() {
    let world = World::new();
    let [vps, alice, bob] = world.boot([Plain, Plain, Resolved]);
    vps.sh("sudo hostname localhost.localdomain; sudo tunhop init; sudo tunhop up --detach");
    let address = vps.sh("tunhop ip");
    for (laptop, name) in [(&alice, "alice"), (&bob, "bob")] {
        invite(&vps, laptop, name);
        laptop.sh("echo 192.0.2.9 printer | sudo tee -a /etc/hosts");
        laptop
            .sh(&format!("sudo tunhop join {name}.txt; sudo tunhop up --detach --set dns=5353 --proxy 1080"));
        wait_for_name(laptop, "localhost.mesh.internal", &address);
        assert_eq!(address_of(laptop, "localhost"), "127.0.0.1");
    }
    assert_eq!(world.lab.sh(2, "dig +short -p 5353 @127.0.0.1 localhost"), "127.0.0.1\n");
    let banner =
        |host| alice.says(&format!("curl -s --http0.9 -m 2 -x socks5h://127.0.0.1:1080 {host}:22 || true"));
    assert!(banner("localhost.mesh.internal").starts_with("SSH-"));
    assert_eq!(banner("localhost"), "");

    vps.sh("sudo tunhop set name=Printer");
    for laptop in [&alice, &bob] {
        wait_for_name(laptop, "printer.mesh.internal", &address);
        assert_eq!(address_of(laptop, "printer"), "192.0.2.9");
    }

    // A node must go on finding a peer that the LAN's search domain leads to.
    vps.sh("sudo tunhop set name=vps");
    alice.sh("echo search example.org | sudo tee -a /etc/resolv.conf");
    bob.sh("sudo resolvectl domain to-n4 example.org");
    for laptop in [&alice, &bob] {
        wait_for_name(laptop, "vps.mesh.internal", &address);
        laptop.sh("sudo tunhop set peers=vps");
        wait_for_name(laptop, "vps", VPS_ADDRESS);
    }
    assert_eq!(address_of(&alice, "vps.mesh.internal"), address.trim());

    vps.sh("sudo tunhop set name=wpad");
    for laptop in [&alice, &bob] {
        laptop.wait_for("tunhop members | grep 'wpad.*online'");
        assert_eq!(address_of(laptop, "wpad"), "");
    }
}

fn resolved_keeps_the_names_whatever_happens_to_it() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Resolved]);
    found(&vps, "up --detach");
    let address = vps.sh("tunhop ip");
    let hosts = alice.sh("cat /etc/hosts");
    enlist(&vps, &alice, "alice", "service install");
    let has_only_resolved = || alice.ask("status")["names"] == json!(["systemd-resolved"]);
    for mishap in
        ["true", "resolvectl revert tunhop0", "systemctl restart systemd-resolved", "ip link delete tunhop0"]
    {
        alice.sh(&format!("sudo {mishap}"));
        alice.wait_for("resolvectl query --cache=no vps");
        wait_for_name(&alice, "vps", &address);
        wait_until("the file is not needed", has_only_resolved);
        alice.wait_for(&format!("test \"$(cat /etc/hosts)\" = '{}'", hosts.trim_end()));
    }
    assert_eq!(address_of(&alice, "www.example.org"), "198.51.100.80");
    assert!(!world.lan_resolver.log().contains("vps.mesh.internal"));

    // The node starts before resolved, and does not start that itself.
    // A resolvectl that is under way would start it again, unless it is masked.
    alice.sh("sudo systemctl mask --runtime --now systemd-resolved; sudo systemctl stop tunhop
         sudo systemctl unmask --runtime systemd-resolved; sudo systemctl start tunhop");
    alice.wait_for("grep -w vps /etc/hosts");
    assert_eq!(alice.says("systemctl is-active systemd-resolved"), "inactive\n");
    alice.sh("sudo systemctl start systemd-resolved");
    wait_until("resolved has taken over", has_only_resolved);

    // Programs that pass resolved by need the file.
    alice.sh("sudo ln -sf /run/systemd/resolve/resolv.conf /etc/resolv.conf");
    alice.wait_for("grep -w vps /etc/hosts");
    alice.sh("sudo ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf");
    wait_until("the file is not needed", has_only_resolved);

    vps.sh("sudo tunhop down");
    alice.wait_for("tunhop members | grep 'offline, last seen'");
    alice.sh("resolvectl query --cache=no vps; sudo tunhop set names=off");
    wait_for_name(&alice, "vps", "");
}

fn a_second_node_and_a_host_that_cannot_be_written_are_left_alone() {
    let world = World::new();
    let [host] = world.boot([Plain]);
    let before = host.sh("stat -c %y /etc/hosts");
    host.sh("sudo tunhop init --state-dir second; sudo tunhop up --detach --state-dir second");
    assert!(host.says("tunhop doctor").contains("the host's programs get none"));
    host.sh("sudo tunhop down --state-dir second");
    assert_eq!(host.sh("stat -c %y /etc/hosts"), before);

    host.sh("sudo mount --bind -o ro /etc/hosts /etc/hosts; sudo tunhop init; sudo tunhop up --detach");
    host.wait_for("tunhop doctor | grep 'warning.*Read-only'");
    host.sh("tunhop health; sudo tunhop set names=hosts");
    host.refuses("tunhop health", 1, &["/etc/hosts"]);
}

fn names_work_in_a_lab() {
    require(&["ping"]);
    let hosts = std::fs::read("/etc/hosts").unwrap();
    let lab = Lab::up("chain:3");
    lab.wait_for_ping(1, "n3");
    assert!(lab.sh(3, "ping -c1 -W20 -4 n1.mesh.internal").contains("10.44.0.1"));
    assert_eq!(std::fs::read("/etc/hosts").unwrap(), hosts);
}
