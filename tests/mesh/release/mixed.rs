//! Nodes of a release and current nodes keep talking.

use std::net::{TcpListener, TcpStream};

use nix::sys::signal::SIGTERM;
use serde_json::Value;

use super::program::{Program, Release, ReleaseTest};
use crate::multicast::{self, sockets};
use crate::nat::{NatInput, two_nats};
use crate::plain::foreign;
use crate::support::*;

pub const TESTS: &[ReleaseTest] = &[
    ("mixed_chains::rfc_timers_and_chacha", rfc_timers_and_chacha),
    ("keys_rotate_between_versions", keys_rotate_between_versions),
    ("revocations_cross_versions", revocations_cross_versions),
    ("limited_invitations_cross_versions", limited_invitations_cross_versions),
    ("signatures_cross_versions_and_can_be_required", signatures_cross_versions_and_can_be_required),
    ("a_rotation_waits_for_an_upgrade", a_rotation_waits_for_an_upgrade),
    ("versions_settle_an_address_conflict", versions_settle_an_address_conflict),
    ("versions_find_each_other_on_a_lan", versions_find_each_other_on_a_lan),
    ("versions_link_over_tcp", versions_link_over_tcp),
    ("versions_cross_a_narrow_path", versions_cross_a_narrow_path),
    ("versions_punch_through_two_nats", versions_punch_through_two_nats),
    ("versions_bridge_a_plain_network", versions_bridge_a_plain_network),
    ("multicast_goes_round_the_release_and_spares_it", multicast_goes_round_the_release_and_spares_it),
    ("a_mesh_is_upgraded_one_node_at_a_time", a_mesh_is_upgraded_one_node_at_a_time),
];

/// The two ways to run a mesh in which every link joins an old node to a current one.
fn both_orders(release: Release) -> [Alternating; 2] {
    let old_first = Alternating { odd: release.program(), even: Program::current() };
    let current_first = Alternating { odd: Program::current(), even: release.program() };
    [old_first, current_first]
}

/// The programs of the nodes with odd and with even numbers.
struct Alternating {
    odd: Program,
    even: Program,
}

impl Alternating {
    fn of(&self, node: usize) -> &Program {
        if node % 2 == 1 { &self.odd } else { &self.even }
    }

    fn start(&self, lab: &Lab, node: usize, flags: &str) -> Background {
        lab.agent(node, &format!("{} up {flags}", self.of(node)))
    }

    /// Asks a node with the command of its own version.
    fn ask(&self, lab: &Lab, node: usize, question: &str) -> Value {
        serde_json::from_str(&lab.sh(node, &format!("{} {question} --json", self.of(node)))).unwrap()
    }
}

pub fn chains(release: Release, mode: &str) {
    // With a radius of one hop, the chain has more than one cluster.
    carry_everything(release, &format!("--set routing.mode={mode} --set routing.cluster_radius=1"));
}

fn a_rotation_waits_for_an_upgrade(release: Release) {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let _current = lab.agent(1, "tunhop up");
    let mut old = lab.agent(2, &format!("{} up", release.program()));
    lab.wait_for_ping(1, "10.44.0.2");
    assert!(fail(&mut lab.command(1, "tunhop rotate"), 1).contains("n2 cannot follow a rotation"));

    old.stop(SIGTERM);
    wait_until("n2 is offline", || lab.member(1, "n2")["reachable"] == false);
    lab.sh(1, "tunhop rotate");
    let mut upgraded = lab.agent(2, "tunhop up");
    lab.wait_for_ping(1, "10.44.0.2");
    upgraded.stop(SIGTERM);

    // The release can still be invited into the rotated mesh.
    lab.sh(
        1,
        &format!("tunhop invite bob --address 10.44.0.9/16 --peer {} > bob.invitation", lab.address(1, 2)),
    );
    lab.sh(2, &format!("{} join --state-dir bob < bob.invitation", release.program()));
    let _invited = lab.agent(2, &format!("TUNHOP_CONFIG= {} up --state-dir bob", release.program()));
    lab.wait_for_ping(1, "10.44.0.9");
}

/// The short way from n1 to n3 leads through the release on n2, and the long one through n5 and n4.
fn multicast_goes_round_the_release_and_spares_it(release: Release) {
    require(&["ping", "nft"]);
    let lab = Lab::up("ring:5 --no-start");
    lab.filter(2, "input", "udp dport 6980 @th,64,8 0x1f counter");
    let _old = lab.agent(2, &format!("{} up", release.program()));
    let _ends = [1, 3].map(|node| lab.agent(node, "tunhop up --set multicast=true"));
    let in_the_way = "the older tunhop on n2 passes no multicast on, and is in the way to n3";
    wait_until("the doctor names the release", || multicast::findings(&lab, 1) == in_the_way);

    let _relays = [4, 5].map(|node| lab.agent(node, "tunhop up"));
    for destination in ["10.44.255.255:5000", "239.1.2.3:5000"].map(|text| text.parse().unwrap()) {
        let listener = sockets::listener(&lab, 3, destination);
        sockets::wait_until_heard(&sockets::sender(&lab, 1, destination), destination, &listener);
    }
    wait_until("the doctor is content", || multicast::findings(&lab, 1).starts_with("it is shared"));
    lab.wait_for_ping(2, "10.44.0.3");
    assert_eq!(lab.counted(2), 0);
    assert_eq!(lab.drops(2, "malformed"), 0);
}

fn rfc_timers_and_chacha(release: Release) {
    let rfc = "--set routing.timers=rfc --set routing.metric=hops";
    carry_everything(release, &format!("{rfc} {QUICK_OLSR} --set keys.cipher=chacha20-poly1305"));
}

/// Runs n1 (client) - n2 - n3 - n4 (exit) - n5 (the Internet), so that each version has each role once.
fn carry_everything(release: Release, settings: &str) {
    require(&["ping", "dnsmasq"]);
    for versions in both_orders(release) {
        let lab = Lab::up(&format!("chain:5 --no-start {settings}"));
        lab.sh(4, "ip route add default via 198.18.0.27");
        lab.sh(5, &format!("ip address add {SERVER_V4} dev lo"));
        let records =
            format!("--bind-interfaces -a {SERVER_V4} --host-record=www.test,{SERVER_V4} --local=/test/");
        let resolver = lab.spawn(5, &format!("dnsmasq -d -C /dev/null --no-resolv --no-hosts {records}"));
        resolver.wait_for_log("started");
        let mut agents = [
            versions.start(&lab, 1, "--exit auto --forward 7000=www.test:7000"),
            versions.start(&lab, 2, ""),
            versions.start(&lab, 3, ""),
            versions.start(&lab, 4, &format!("--announce 0.0.0.0/0 --set announce.resolvers={SERVER_V4}")),
        ];

        for from in 1..=4 {
            for to in (1..=4).filter(|&to| to != from) {
                lab.wait_for_ping(from, &format!("10.44.0.{to}"));
                lab.wait_for_ping(from, &format!("fd44::{to}"));
            }
        }
        transfer(connect(&lab, 1, 4, "10.44.0.4"), 1);
        transfer(connect(&lab, 4, 1, "fd44::1"), 1);
        wait_until("every hop answers a trace", || lab.works(1, &format!("{} trace -c1 n4", versions.of(1))));

        // The forward's name is resolved by the exit.
        wait_until("n1 has its exit", || versions.ask(&lab, 1, "status")["exit"] == "n4");
        let listener = lab.within(5, || TcpListener::bind((SERVER_V4, 7000)).unwrap());
        listener.set_nonblocking(true).unwrap();
        let client = lab.within(1, || TcpStream::connect("127.0.0.1:7000").unwrap());
        let mut server = None;
        wait_until("the connection leaves the exit", || {
            server = listener.accept().ok();
            server.is_some()
        });
        transfer((server.unwrap().0, client), 1);

        assert!(agents[3].stop(SIGTERM).success());
        agents[2].wait_for_log("it said goodbye");
    }
}

fn keys_rotate_between_versions(release: Release) {
    require(&["ping"]);
    for versions in both_orders(release) {
        // Only n1 starts rotations: with its neighbour, and with n4 through both relays.
        let lab = Lab::up("chain:4 --no-start");
        let _first = versions.start(&lab, 1, "--set keys.rotate_after=1s");
        let _others = [2, 3, 4].map(|node| versions.start(&lab, node, ""));
        lab.wait_for_ping(1, "10.44.0.4");
        wait_until("the keys have rotated three times", || {
            lab.sh(1, "ping -c1 -W20 10.44.0.2; ping -c1 -W20 10.44.0.4");
            versions.ask(&lab, 1, "neighbors")[0]["handshakes"].as_u64().unwrap() > 3
        });
    }
}

fn revocations_cross_versions(release: Release) {
    require(&["ping"]);
    for versions in both_orders(release) {
        // n1 invites and revokes a member of its own version, which is linked to n2.
        let lab = Lab::named().run_by(&versions.odd.0);
        lab.run("up chain:3 --no-start");
        let mut agents = [1, 2].map(|node| versions.start(&lab, node, ""));
        let address = lab.enlist(1, 3, "mallory", "--peer 198.18.0.10");
        let mallory = lab.agent(3, &from_state("mallory"));
        lab.wait_for_ping(2, &address);

        lab.sh(1, "tunhop revoke mallory");
        agents[1].wait_for_log("mallory has been revoked");
        mallory.wait_for_log("this node has been revoked");
        assert!(!lab.pings(2, &address));

        // A node that has missed it catches up, once the tallies show that its list differs.
        assert!(agents[1].stop(SIGTERM).success());
        versions.start(&lab, 2, "--state-dir empty").wait_for_log("mallory has been revoked");
    }
}

/// An old node joins with an invitation that has limits, and serves others as an exit.
fn limited_invitations_cross_versions(release: Release) {
    require(&["ping"]);
    let old = release.program();
    let lab = Lab::up("chain:3 --no-start");
    let _agents = [lab.agent(1, "tunhop up"), lab.agent(2, &format!("{old} up --exit auto"))];
    lab.wait_for_ping(1, "10.44.0.2");
    let invited = lab.ask(1, "invite vps --exit --expires 30d --peer 198.18.0.10");
    assert!(invited["warnings"][0].as_str().unwrap().starts_with("tunhop 0.1.0 on n2"), "{invited}");
    assert!(fail(&mut lab.command(2, "tunhop invite eve --expires 30d"), 1).contains("restart it"));

    lab.sh(3, &format!("{old} join --state-dir vps {}", invited["invitation"].as_str().unwrap()));
    lab.sh(3, "ip route add default via 198.18.0.10");
    let vps =
        lab.agent(3, &from_state("vps").replace("tunhop up", &format!("{old} up --announce 0.0.0.0/0")));
    lab.wait_for_ping(3, "10.44.0.1");
    wait_until("n2 has its exit", || lab.ask(2, "status")["exit"] == "vps");
    assert!(text(&lab.command(1, "tunhop doctor").output().unwrap()).contains("tunhop 0.1.0 on n2, vps"));

    // It also passes on a revocation that was signed with no node running.
    let secret = r#"--secret-file "$(dirname "$TUNHOP_CONFIG")/../mesh.secret""#;
    lab.sh(
        1,
        &format!("tunhop revoke {} {secret} | tunhop revoke --apply", invited["key"].as_str().unwrap()),
    );
    vps.wait_for_log("this node has been revoked");
}

fn signatures_cross_versions_and_can_be_required(release: Release) {
    require(&["ping", "tshark"]);
    let old = release.program();
    let lab = Lab::up("chain:4 --no-start");
    let prefixes = Vec::from_iter((0..200).map(|number| format!("fd00:{number:x}::/48"))).join(",");
    let mut first = lab.agent(1, &format!("tunhop up --announce {prefixes}"));
    let mut relays = [2, 3].map(|node| lab.agent(node, &format!("{old} up")));
    lab.wait_for_ping(3, "10.44.0.1");

    // The last gets each bulletin and its signatures from the archive of an old node.
    let mut last = lab.agent(4, "tunhop up");
    wait_until("n4 has the prefixes", || lab.sh(4, "tunhop routes").matches("/48").count() == 200);
    wait_until("the archives agree, so that only a capture's own summary is sent", || {
        lab.sh(4, "tunhop capture -w olsr.pcap --duration 2s");
        lab.fields("olsr.pcap", "olsr.message_type == 142", "frame.number").len() == 1
    });
    let doctor = || text(&lab.command(1, "tunhop doctor").output().unwrap());
    assert!(doctor().contains("tunhop 0.1.0 on n2, n3 cannot sign"), "{}", doctor());

    assert!(
        lab.sh(1, "tunhop set routing.require_signatures=true 2>&1").contains("shuts out tunhop 0.1.0 on n2")
    );
    wait_until("n2 is refused", || doctor().contains("shuts out n2,"));
    assert!(!lab.pings(1, "10.44.0.2"));
    first.wait_for_log("n2 cannot sign its routing messages");
    assert!(lab.sh(1, "tunhop members").contains("shut out"));
    assert!(fail(&mut lab.command(1, "tunhop ping -c1 n2"), 1).contains("require_signatures=false"));

    // An upgraded node is let in, and one behind it that is not stays out, with the routes through it.
    relays[0].stop(SIGTERM);
    relays[0] = lab.agent(2, "tunhop up");
    lab.wait_for_ping(1, "10.44.0.2");
    wait_until("n3 is refused", || doctor().contains("shuts out n3,"));
    assert!(!lab.pings(1, "10.44.0.3"));
    assert!(!lab.pings(3, "10.44.0.1"));

    // A node that dials an old one names that as the cause.
    last.stop(SIGTERM);
    let _last = lab.agent(4, "tunhop up --set routing.require_signatures=true");
    wait_until("n4 knows why", || lab.sh(4, "tunhop status").contains("is n3, which is shut out"));
    assert_eq!(lab.member(4, "n3")["shut_out"], true);
    lab.sh(4, "tunhop set routing.require_signatures=false");

    // A node may go back to the old release.
    first.stop(SIGTERM);
    let _first = lab.agent(1, &format!("{old} up"));
    lab.wait_for_ping(4, "10.44.0.1");
    wait_until("its prefixes have gone", || !lab.sh(4, "tunhop routes").contains("/48"));
}

/// Only a conflict makes an old node check the signature on another's address claim.
fn versions_settle_an_address_conflict(release: Release) {
    require_root();
    for versions in both_orders(release) {
        let lab = Lab::up("chain:4 --no-start");
        let agents = [1, 2, 3].map(|node| versions.start(&lab, node, ""));
        let mut newcomer = versions.start(&lab, 4, "--address 10.44.0.1/16");
        assert_eq!(newcomer.wait().code(), Some(1));
        agents[0].wait_for_log("This node keeps the address");
    }
}

fn versions_find_each_other_on_a_lan(release: Release) {
    require(&["ping"]);
    for versions in both_orders(release) {
        let lab = Lab::up("chain:2 --no-start --set discovery.lan=true --set peers=");
        let _agents = [1, 2].map(|node| versions.start(&lab, node, ""));
        lab.wait_for_ping(1, "10.44.0.2");
    }
}

fn versions_link_over_tcp(release: Release) {
    require(&["ping", "nft"]);
    for versions in both_orders(release) {
        let lab = Lab::up("chain:2 --no-start");
        lab.filter(1, "input", "iif to-n2 meta l4proto udp drop");
        let _agents = [1, 2].map(|node| versions.start(&lab, node, ""));
        lab.wait_for_ping(1, "10.44.0.2");
        assert_eq!(versions.ask(&lab, 1, "neighbors")[0]["transport"], "tcp");
        transfer(connect(&lab, 1, 2, "10.44.0.2"), 1);
    }
}

/// Full frames cross such a path in pieces, once probes have found its MTU.
fn versions_cross_a_narrow_path(release: Release) {
    require(&["ping", "ethtool", "nft"]);
    let [versions, _] = both_orders(release);
    let lab = Lab::up("chain:2 --no-start");
    for (node, other) in [(1, 2), (2, 1)] {
        // A veth would otherwise carry a batch of small datagrams as one large packet.
        lab.sh(node, &format!("ethtool -K to-n{other} tx-udp-segmentation off"));
        lab.filter(node, "prerouting", &format!("iif to-n{other} meta length gt 1124 drop"));
    }
    let _agents = [1, 2].map(|node| versions.start(&lab, node, ""));
    for node in [1, 2] {
        wait_until("the path MTU is found", || versions.ask(&lab, node, "neighbors")[0]["mtu"] == 768);
    }
    lab.wait_for_ping(1, "-s 1300 10.44.0.2");
}

fn versions_punch_through_two_nats(release: Release) {
    require(&["ping", "nft"]);
    for versions in both_orders(release) {
        let lab = two_nats("masquerade", NatInput::Dropped);
        let _agents = [
            versions.start(&lab, 1, "--peer 198.18.0.11"),
            versions.start(&lab, 3, "--peer ''"),
            lab.agent(5, &format!("{} up --peer 198.18.0.18", versions.even)),
        ];
        wait_until("n1 has a shortcut to n5", || {
            let links = versions.ask(&lab, 1, "neighbors");
            let is_shortcut = |link: &Value| link["name"] == "n5" && link["advertised"] == false;
            lab.pings(1, "10.44.0.5") && links.as_array().unwrap().iter().any(is_shortcut)
        });
    }
}

/// n2 bridges between the member n1 and the plain router n3, which both run the other version.
fn versions_bridge_a_plain_network(release: Release) {
    require(&["ping"]);
    for versions in both_orders(release) {
        let lab = Lab::named().run_by(&versions.odd.0);
        lab.run("up chain:3 --no-start");
        let _agents = [
            versions.start(&lab, 1, "--install-routes"),
            versions.start(&lab, 2, &format!("--set plain_olsr.interfaces=to-n3 {QUICK_OLSR}")),
            foreign(&lab, 3, 53, "to-n2", "--install-routes"),
        ];
        lab.wait_for_ping(1, "10.53.0.3");
    }
}

fn a_mesh_is_upgraded_one_node_at_a_time(release: Release) {
    require(&["ping"]);
    let old = release.program();
    let lab = Lab::up("chain:3 --no-start --set addresses=");
    let mut agents = [1, 2, 3].map(|node| lab.agent(node, &format!("{old} up")));
    let address = lab.sh(3, "ip -brief -4 address show tunhop0 | grep -o '10[0-9.]*'");
    lab.wait_for_ping(1, &address);
    for node in 1..=3 {
        assert!(agents[node - 1].stop(SIGTERM).success());
        agents[node - 1] = lab.agent(node, "tunhop up");
        lab.wait_for_ping(1, &address);
    }
}
