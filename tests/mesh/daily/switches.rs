//! `tunhop set` and `tunhop exit`.

use super::machine::Machine;
use super::world::Resolver::{self, Plain, Resolved};
use super::world::{VPS_ADDRESS, WHOAMI, World, enlist, found};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_whole_host_moves_to_an_exit_and_back,
        the_whole_host_moves_to_an_exit_and_back_with_resolved,
        set_changes_a_running_node_and_check_says_where_values_come_from,
        set_restarts_a_node_that_needs_it_and_takes_back_what_does_not_start,
    ]
}

const OFFER_EXIT: &str = "sudo tunhop set announce.prefixes=0.0.0.0/0,::/0";

fn kernel_state(machine: &Machine) -> String {
    machine.sh("ip route show table all type unicast; ip rule; ip -6 rule; sudo nft list ruleset; cat /etc/resolv.conf")
}

fn the_whole_host_moves_to_an_exit_and_back() {
    move_to_an_exit_and_back(Plain);
}

fn the_whole_host_moves_to_an_exit_and_back_with_resolved() {
    move_to_an_exit_and_back(Resolved);
}

fn move_to_an_exit_and_back(resolver: Resolver) {
    let world = World::new();
    let [vps, mut alice] = world.boot([resolver, resolver]);
    alice.wait_for(WHOAMI);
    let untouched = kernel_state(&alice);
    found(&vps, "service install");
    enlist(&vps, &alice, "alice", "service install");
    alice.wait_for("ping -c1 -W1 vps");
    alice.refuses("sudo tunhop exit vps", 1, &["offers no exit", "announce.prefixes"]);
    vps.sh(&format!("{OFFER_EXIT}; tunhop doctor"));
    alice.refuses("sudo tunhop exit vpss", 1, &["no member is called vpss", "on offer: vps"]);

    let before = kernel_state(&alice);
    alice.sh("sudo tunhop exit vps");
    for place in ["exit", "status", "doctor", "members", "routes"] {
        assert!(alice.says(&format!("tunhop {place}")).contains("only for the proxy"), "{place}");
    }
    assert_eq!(kernel_state(&alice), before);
    assert_eq!(alice.sh(WHOAMI), "192.168.2.2");
    assert_eq!(alice.sh(&format!("sudo tunhop exec -- {WHOAMI}")), VPS_ADDRESS);

    let stays_private = |alice: &Machine, name: &str| {
        assert_eq!(alice.sh(WHOAMI), VPS_ADDRESS);
        alice.says(&format!("getent hosts {name}.example.org"));
        world.lab.sh(2, &format!("dig @192.168.2.1 udp.{name}.test; dig +tcp @192.168.2.1 tcp.{name}.test"));
        for asked in [format!("{name}.example.org"), format!("udp.{name}.test"), format!("tcp.{name}.test")] {
            world.public_resolver.wait_for_log(&asked);
        }
        assert!(!world.lan_resolver.log().contains(name));
    };
    assert!(alice.sh("sudo tunhop exit vps --all-traffic").contains("DNS included"));
    stays_private(&alice, "first");
    alice.reboot();
    alice.wait_for(&format!("tunhop exit | grep 'DNS included'; {WHOAMI}"));
    stays_private(&alice, "rebooted");

    // With no exit nothing gets out, but the node still finds the exit when that is back at another address.
    vps.sh("sudo tunhop down");
    alice.wait_for("tunhop exit | grep 'no Internet'");
    alice.sh("sudo tunhop down; sudo rm -f /var/lib/tunhop/members.json");
    world.move_vps_name("# gone");
    alice.reboot();
    alice.wait_for("tunhop doctor | grep 'sudo tunhop exit none'");
    assert!(!alice.works("getent hosts lonely.example.org || curl -sm1 198.51.100.80"));
    assert!(!world.lan_resolver.log().contains("lonely"));
    vps.sh("sudo sed -i s/113.1/113.7/ /etc/systemd/network/*; sudo networkctl reload; sudo rm -f /var/lib/tunhop/members.json");
    vps.wait_for("ip address | grep 113.7");
    world.move_vps_name("203.0.113.7");
    vps.sh("sudo tunhop service install");
    wait_until("the exit is back", || alice.says(WHOAMI) == "203.0.113.7");

    alice.sh("sudo tunhop set gateways.kill_switch=true");
    assert!(alice.says("sudo tunhop down").contains("kill switch"));
    assert!(!world.lab.works(2, "dig +tries=1 +time=1 @192.168.2.1 stopped.test"));
    alice.sh("sudo tunhop set gateways.kill_switch=false; sudo tunhop service install");

    alice.sh("sudo tunhop exit none");
    assert_eq!(alice.sh(WHOAMI), "192.168.2.2");
    assert_eq!(kernel_state(&alice), before);
    alice.says("getent hosts direct.example.org");
    world.lan_resolver.wait_for_log("direct.example.org");

    // A kill switch needs an exit. It outlasts the node, but not the membership.
    alice.refuses("sudo tunhop set gateways.kill_switch=true", 2, &["exit NAME --all-traffic"]);
    alice.sh(
        "sudo tunhop exit vps --all-traffic; sudo tunhop set gateways.kill_switch=true; sudo tunhop down",
    );
    assert!(!alice.works("curl -sm1 198.51.100.80"));
    alice.sh("sudo tunhop leave --yes");
    assert_eq!(alice.sh(WHOAMI), "192.168.2.2");
    assert_eq!(kernel_state(&alice), untouched);
}

fn set_changes_a_running_node_and_check_says_where_values_come_from() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    found(&vps, "up --detach");
    vps.sh(OFFER_EXIT);
    alice.sh("printf 'proxy: 1000\\nthreads: 1\\n' > node.yaml");
    enlist(&vps, &alice, "alice", "up --detach -c node.yaml --exit none");
    let pid = alice.ask("status")["pid"].clone();

    assert!(
        alice
            .says("sudo tunhop set gateways.exit=auto proxy=1080 forwards=2222=vps:22")
            .contains("started with --exit")
    );
    wait_until("the proxy works", || {
        alice.says(&format!("{WHOAMI} -x socks5h://127.0.0.1:1080")) == VPS_ADDRESS
    });
    alice.sh("ssh-keyscan -p 2222 127.0.0.1 | grep ssh-; ! ss -ltn | grep :1000");
    alice.sh("sudo tunhop set routing.willingness=6 firewall.allow=vps=icmp");
    vps.wait_for("ping -c1 -W1 alice");
    assert!(!vps.works("ssh-keyscan -T1 alice | grep ssh-"));

    let stored = "sudo cat /var/lib/tunhop/settings.json";
    let before = alice.sh(stored);
    alice.refuses("sudo tunhop set peers=a routing.willingness=9", 2, &["from 0 to 7"]);
    alice.refuses("sudo tunhop set exit=vps", 2, &["did you mean `gateways.exit`"]);
    alice.refuses("sudo tunhop set peers=a proxy=8080 dns=8080", 1, &["cannot listen"]);
    alice.sh("sudo mount --bind -o ro /var/lib/tunhop /var/lib/tunhop");
    alice.refuses("sudo tunhop set proxy=1081", 1, &["cannot write"]);
    alice.sh("sudo umount /var/lib/tunhop");
    assert_eq!(alice.sh(stored), before);
    assert_eq!(alice.ask("status")["proxy"], "127.0.0.1:1080");
    assert_eq!(alice.ask("status")["pid"], pid);

    let check = alice.sh("sudo TUNHOP_LISTEN=7000 tunhop check -c node.yaml --no-tun");
    let origins = [
        ("proxy:", "tunhop set"),
        ("threads:", "node.yaml:2"),
        ("listen:", "TUNHOP_LISTEN"),
        ("  enabled:", "--no-tun"),
        ("peers:", "the invitation"),
        ("name:", "the invitation"),
        ("  willingness:", "tunhop set"),
        ("  lan:", "the default"),
    ];
    for (key, origin) in origins {
        assert!(check.lines().any(|line| line.starts_with(key) && line.ends_with(origin)), "{key}\n{check}");
    }

    alice.sh("sudo tunhop down; sudo tunhop set --unset proxy; sudo tunhop up --detach -c node.yaml");
    assert_eq!(alice.ask("status")["proxy"], "127.0.0.1:1000");
    alice.wait_for("tunhop exit | grep 'The exit is vps'");
}

fn set_restarts_a_node_that_needs_it_and_takes_back_what_does_not_start() {
    let world = World::new();
    let [host] = world.boot([Plain]);
    host.sh("sudo tunhop init");
    for (start, port) in [("up --detach --name first", 7001), ("service install", 7002)] {
        host.sh(&format!("sudo tunhop {start}; sudo tunhop set listen={port} proxy={}", port - 6900));
        host.refuses("sudo tunhop set listen=192.0.2.1:1", 1, &["old values again", "cannot listen"]);
        let status = host.ask("status");
        assert_eq!(status["listen"], format!("[::]:{port}"));
        assert_eq!(status["proxy"], format!("127.0.0.1:{}", port - 6900));
        assert_eq!(status["name"], "first");
    }
    host.sh("sudo tunhop down");
    succeed(&mut host.as_root("setsid tunhop up > /dev/null 2>&1 &"));
    host.wait_for("tunhop status");
    assert!(
        host.says("sudo tunhop set tun.name=mesh0")
            .contains("Restart the node for this to take effect: tun.name")
    );
}
