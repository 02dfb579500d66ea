//! Members behind NATs.

use nix::sys::signal::SIGKILL;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        two_nats_get_a_direct_path_with_nothing_lost_and_outlive_their_introducer,
        between_two_symmetric_nats_a_member_relays,
        two_members_behind_a_nat_without_hairpin_use_their_lan,
        an_idle_link_keeps_a_short_lived_binding_alive_and_survives_a_new_one,
    ]
}

const FORWARD: &str = "echo 1 > /proc/sys/net/ipv4/ip_forward";

/// What a NAT does with packets from outside that are for the NAT itself.
#[derive(Clone, Copy, PartialEq)]
pub enum NatInput {
    Accepted,
    Dropped,
}

/// Builds n1 - n2 (NAT) - n3 (the Internet, and a public member) - n4 (NAT) - n5, and starts no agent.
pub fn two_nats(masquerade: &str, input: NatInput) -> Lab {
    let lab = Lab::up("chain:5 --no-start --set discovery.direct_paths=true");
    for (node, via) in [(1, 3), (2, 11), (4, 18), (5, 26)] {
        lab.sh(node, &format!("ip route add default via 198.18.0.{via}"));
    }
    lab.sh(3, FORWARD);
    for nat in [2, 4] {
        lab.sh(nat, FORWARD);
        lab.filter(nat, "postrouting", &format!("oif to-n3 {masquerade}"));
        if input == NatInput::Dropped {
            lab.filter(nat, "input", "iif to-n3 drop");
        }
    }
    lab
}

/// Builds [`two_nats`], and returns it with the agents of n1, n3 and n5.
fn behind_two_nats(masquerade: &str, input: NatInput) -> (Lab, [Background; 3]) {
    let lab = two_nats(masquerade, input);
    let agents = [(1, "198.18.0.11"), (3, "''"), (5, "198.18.0.18")]
        .map(|(node, peer)| lab.agent(node, &format!("tunhop up --peer {peer}")));
    wait_until("the mesh is whole", || lab.next_hop(1, "n5") == "n3" && lab.next_hop(5, "n1") == "n3");
    (lab, agents)
}

/// Sends numbered datagrams there and back until `is_done`, and fails if one is lost.
fn converse_until(lab: &Lab, what: &str, is_done: impl FnMut() -> bool) {
    without_loss(lab, [(1, "10.44.0.1"), (5, "10.44.0.5")], || wait_until(what, is_done));
}

fn two_nats_get_a_direct_path_with_nothing_lost_and_outlive_their_introducer() {
    require(&["nft", "ping"]);
    for input in [NatInput::Dropped, NatInput::Accepted] {
        let (lab, [_first, mut introducer, _last]) = behind_two_nats("masquerade", input);
        converse_until(&lab, "the path is direct", || {
            lab.next_hop(1, "n5") == "n5" && lab.next_hop(5, "n1") == "n1"
        });
        let shortcut = lab.link(1, "n5");
        assert_eq!(shortcut["endpoint"], "198.18.0.19:6980", "{shortcut}");
        assert_eq!(shortcut["advertised"], false, "{shortcut}");
        introducer.stop(SIGKILL);
        converse_until(&lab, "the shortcut is a link", || {
            lab.link(1, "n5")["symmetric"] == true && lab.next_hop(1, "n3").is_null()
        });
        transfer(connect(&lab, 1, 5, "10.44.0.5"), 10);
    }
}

fn between_two_symmetric_nats_a_member_relays() {
    require(&["nft", "ping"]);
    let (lab, _agents) = behind_two_nats("masquerade fully-random", NatInput::Dropped);
    lab.filter(3, "forward", "udp dport 1-65535 counter");
    converse_until(&lab, "they have tried to punch", || {
        !lab.sh(3, "nft list ruleset").contains("counter packets 0 ")
    });
    transfer(connect(&lab, 1, 5, "10.44.0.5"), 20);
    assert_eq!(lab.next_hop(1, "n5"), "n3");
}

fn two_members_behind_a_nat_without_hairpin_use_their_lan() {
    require(&["nft", "ping"]);
    // n1 and n2 share a LAN and the NAT n3; n4 is public.
    let links = [(1, 2), (1, 3), (2, 3), (3, 4)];
    let lab = Lab::of_links(4, &links, "--set discovery.direct_paths=true --set peers=198.18.0.27");
    lab.sh(1, "ip route add default via 198.18.0.11");
    lab.sh(2, "ip route add default via 198.18.0.19");
    lab.sh(3, FORWARD);
    lab.filter(3, "postrouting", "oif to-n4 masquerade");
    lab.filter(3, "forward", "iif != to-n4 oif != to-n4 drop");
    let _agents = [1, 2, 4].map(|node| lab.agent(node, "tunhop up"));
    wait_until("they use the LAN", || lab.pings(1, "10.44.0.2") && lab.next_hop(1, "n2") == "n2");
    // The link uses whichever of n2's two addresses on the LAN answered first.
    let endpoint = lab.link(1, "n2")["endpoint"].clone();
    assert!(endpoint == "198.18.0.3:6980" || endpoint == "[fd98::3]:6980", "{endpoint}");
}

fn an_idle_link_keeps_a_short_lived_binding_alive_and_survives_a_new_one() {
    require(&["nft", "ping", "tcpdump"]);
    let (lab, agents) = behind_two_nats("masquerade fully-random", NatInput::Dropped);
    lab.sh(
        2,
        "cd /proc/sys/net/netfilter; echo 4 | tee nf_conntrack_udp_timeout nf_conntrack_udp_timeout_stream",
    );
    let before = lab.link(3, "n1")["endpoint"].clone();
    // Four rounds of probes each way take longer than the binding lasts unused.
    let mut watcher = lab.capture(3, "idle.pcap", "-i to-n2 -c 24 udp and less 90");
    assert!(watcher.wait().success());
    assert_eq!(lab.link(3, "n1")["endpoint"], before);
    assert!(!agents[1].log().contains("link down"));

    lab.sh(2, "ip address delete 198.18.0.10/29 dev to-n3; ip address add 198.18.0.12/29 dev to-n3; ip route replace default via 198.18.0.11");
    lab.wait_for_ping(3, "10.44.0.1");
    assert!(lab.link(3, "n1")["endpoint"].as_str().unwrap().starts_with("198.18.0.12:"));
}
