//! Programs that find each other: by mDNS, by SSDP and by broadcast.

use std::net::SocketAddr;

use super::sockets::{listener, receive, sender};
use super::{findings, wait_for_members};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        avahi_finds_a_service_three_hops_away,
        queries_are_answered_across_relays_that_take_no_part_and_through_a_firewall,
        the_doctor_says_why_a_node_is_alone,
    ]
}

/// Starts n1 - n2 - n3 - n4, of which only the ends take part. n2 has no TUN, and n4 is a userspace gateway.
fn chain() -> (Lab, [Background; 4]) {
    let lab = Lab::up("chain:4 --no-start");
    let agents = [
        lab.agent(1, "tunhop up --set multicast=true"),
        lab.agent(2, "tunhop up --no-tun"),
        lab.agent(3, "tunhop up"),
        lab.agent(4, "tunhop up --set multicast=true --announce 198.51.100.0/24"),
    ];
    wait_for_members(&lab, &[1, 4], 1);
    wait_for_members(&lab, &[2, 3], 2);
    (lab, agents)
}

/// Starts a system bus and avahi, with the setting that docs/multicast.md gives. Each avahi
/// gets a /run of its own.
fn avahi(lab: &Lab, node: usize) -> (Background, Background, String) {
    let socket = lab.path(&format!("bus{node}"));
    let variable = format!("DBUS_SYSTEM_BUS_ADDRESS=unix:path={}", socket.display());
    let policy =
        r#"<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>"#;
    let bus = format!(
        r#"<busconfig><listen>unix:path={}</listen><policy context="default">{policy}</policy></busconfig>"#,
        socket.display()
    );
    std::fs::write(lab.path("bus.conf"), bus).unwrap();
    let bus = lab.spawn(node, "dbus-daemon --config-file bus.conf --nofork --print-address");
    bus.wait_for_log("unix:path");

    let settings = format!("[server]\nhost-name=host{node}\nallow-point-to-point=yes\n");
    std::fs::write(lab.path("avahi.conf"), settings).unwrap();
    let start = "mount -t tmpfs none /run; exec avahi-daemon --no-drop-root --no-chroot --no-rlimits -f $PWD/avahi.conf";
    let daemon = lab.spawn(node, &format!("{variable} unshare --mount sh -ec '{start}'"));
    daemon.wait_for_log("Server startup complete");
    (bus, daemon, variable)
}

fn avahi_finds_a_service_three_hops_away() {
    require(&["avahi-daemon", "avahi-browse", "dbus-daemon"]);
    let (lab, _agents) = chain();
    let (_bus1, _daemon1, at_n1) = avahi(&lab, 1);
    let (_bus4, _daemon4, at_n4) = avahi(&lab, 4);
    let service = lab.spawn(4, &format!("{at_n4} avahi-publish --service printer _ipp._tcp 631"));
    service.wait_for_log("Established");

    let browser =
        lab.spawn(1, &format!("{at_n1} avahi-browse --resolve --parsable --no-db-lookup _ipp._tcp"));
    browser.wait_for_log("=;tunhop0;IPv4;printer;_ipp._tcp;local;host4.local;10.44.0.4;631");
    browser.wait_for_log("=;tunhop0;IPv6;printer;_ipp._tcp;local;host4.local;");
}

fn queries_are_answered_across_relays_that_take_no_part_and_through_a_firewall() {
    require(&["ping"]);
    let (lab, _agents) = chain();
    lab.sh(1, "tunhop set firewall.allow=n3=icmp");
    let destinations =
        ["239.255.255.250:1900", "[ff02::c]:1900", "10.44.255.255:9999", "255.255.255.255:9999"];
    for destination in destinations.map(|text| text.parse::<SocketAddr>().unwrap()) {
        let asker = sender(&lab, 1, destination);
        let bystander = listener(&lab, 3, destination);
        let device = listener(&lab, 4, destination);
        // The second is fragmented, and must come next, with no second copy of the first between them.
        for query in [b"M-SEARCH * HTTP/1.1\r\n\r\n".to_vec(), vec![7; 4000]] {
            asker.send_to(&query, destination).unwrap();
            let (heard, from) = receive(&device);
            assert_eq!(heard, query, "{destination}");
            device.send_to(b"HTTP/1.1 200 OK\r\n\r\n", from).unwrap();
            assert_eq!(receive(&asker).0, b"HTTP/1.1 200 OK\r\n\r\n", "{destination}");
        }
        bystander.set_nonblocking(true).unwrap();
        assert!(bystander.recv(&mut [0]).is_err(), "{destination}");
    }
    assert!(lab.sh(1, "ping -6 -L -c1 -w20 -I tunhop0 ff02::1").contains("from fd44::4"));

    // The command's own namespace may send a few packets too, which are dropped likewise.
    let before = lab.drops(1, "not_unicast");
    lab.works(1, "tunhop exec -- ping -b -c50 -i0.002 -W0.1 10.44.255.255");
    wait_until("broadcasts from exec are dropped", || lab.drops(1, "not_unicast") >= before + 50);

    let destination = "10.44.255.255:9999".parse().unwrap();
    sender(&lab, 4, destination).send_to(b"unasked", destination).unwrap();
    wait_until("the firewall drops a broadcast", || lab.drops(1, "firewall") > 0);
}

fn the_doctor_says_why_a_node_is_alone() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let _first = lab.agent(1, "tunhop up --set multicast=true");
    let mut second = lab.agent(2, "tunhop up --set multicast=true --no-tun");
    wait_until("n1 reaches n2", || lab.member(1, "n2")["reachable"] == true);
    assert_eq!(findings(&lab, 1), "no other reachable member takes part");
    assert!(findings(&lab, 2).starts_with("a node without a TUN only relays"));

    second.stop(nix::sys::signal::SIGTERM);
    let _second = lab.agent(2, "tunhop up");
    wait_until("n2 knows of n1", || findings(&lab, 2).starts_with("other members take part"));
    lab.sh(2, "tunhop set multicast=true");
    wait_until("n1 has company", || findings(&lab, 1) == "it is shared on tunhop0 with 1 other member");
    lab.sh(2, "tunhop set multicast=false");
    wait_for_members(&lab, &[1], 0);
}
