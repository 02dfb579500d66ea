//! Tests of plain OLSR in both dialects, some of them against what olsrd really sent.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::{Edges, chain, logged, mesh, secs, two_hop_behind};
use crate::olsr::wire::Quality;
use crate::olsr::{Dialect, DialectMismatch, Router, Settings};
use crate::plain;
use crate::testing::{self, Conditions, host};
use crate::time::Time;

fn settings(dialect: Dialect) -> Settings {
    plain::routing(&Settings::default(), dialect)
}

/// Gives `router` the packets of `sources` within `seconds`.
fn replay(router: &mut Router, capture: &str, sources: &[IpAddr], seconds: std::ops::Range<f64>) {
    for packet in capture.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()) {
        let source = packet["src"].as_str().unwrap().parse().unwrap();
        let time = packet["time"].as_f64().unwrap();
        if sources.contains(&source) && seconds.contains(&time) {
            let bytes = data_encoding::HEXLOWER.decode(packet["hex"].as_str().unwrap().as_bytes()).unwrap();
            let now = Time::ZERO + Duration::from_secs_f64(time);
            router.handle_timeout(now);
            router.handle_packet(now, router.neighborhood.main_address(), source, &bytes).unwrap();
        }
    }
}

/// Replays a capture of a chain of five olsrd nodes to a router in the place of the second. In `prefix`, `#`
/// stands for the segment. `networks` are those that the first node and the last announce.
fn replay_chain(dialect: Dialect, name: &str, prefix: &str, networks: [&str; 2]) {
    let capture = testing::shared_file(&format!("olsrd/captures/{name}.jsonl"));
    let address = |(segment, node): (u8, u8)| -> IpAddr {
        format!("{}{node}", prefix.replace('#', &segment.to_string())).parse().unwrap()
    };
    let chain = [(1, 1), (1, 2), (1, 3), (2, 4), (2, 5)].map(address);
    let neighbors = [chain[0], chain[2]];
    let mut router = Router::new(Time::ZERO, chain[1], &[], settings(dialect), 1);
    replay(&mut router, &capture, &neighbors, 0.0..45.0);

    let routes = router.routes();
    let hops = [(1, 1), (1, 3), (2, 3), (2, 4), (2, 5)].map(|node| routes.hosts[&address(node)].hops);
    assert_eq!(hops, [1, 1, 1, 2, 3], "{name}");
    assert_eq!(routes.hosts.len(), 5, "{name}");
    assert!(router.known_links().into_keys().eq(chain.windows(2).map(|pair| (pair[0], pair[1]))), "{name}");
    let gateways = BTreeMap::from([
        (networks[0].parse().unwrap(), vec![chain[0]]),
        (networks[1].parse().unwrap(), vec![chain[4]]),
    ]);
    assert_eq!(router.gateways(&routes), gateways);
    if dialect == Dialect::Lq {
        assert!(router.links().all(|(.., quality)| quality == Some(Quality { lq: 255, nlq: 255 })));
        // The last node stops during the rest of the capture.
        replay(&mut router, &capture, &neighbors, 45.0..99.0);
        assert!(!router.routes().hosts.contains_key(&chain[4]));
        assert_eq!(router.gateways(&router.routes()).len(), 1);
    }
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn what_olsrd_sent_gives_its_topology_and_gateways_and_then_its_goodbye() {
    for (name, dialect) in plain::DIALECTS {
        replay_chain(dialect, &format!("{name}-ipv4"), "10.0.#.", ["0.0.0.0/0", "192.168.5.0/24"]);
        replay_chain(dialect, &format!("{name}-ipv6"), "fd00:#::", ["::/0", "2001:db8:5::/48"]);
    }
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn hellos_and_tcs_that_olsrd_split_add_up() {
    let capture = testing::shared_file("olsrd/captures/lq-ipv4-fragmented.jsonl");
    let [own, source] = ["10.2.2.18", "10.2.1.19"].map(|text| text.parse().unwrap());
    let mut router = Router::new(Time::ZERO, own, &[], settings(Dialect::Lq), 1);
    replay(&mut router, &capture, &[source], 0.0..999.0);
    assert_eq!(router.remote.costs.advertised_by(source).unwrap().len(), 8);
    assert_eq!(two_hop_behind(&router, source).len(), 7);
}

#[test]
fn the_dialects_form_no_link_and_each_names_the_other() {
    let mut network = mesh(1, &chain(2), host, |node| settings([Dialect::Lq, Dialect::Rfc][node]));
    network.run_for(secs(20));
    for router in network.machines() {
        assert_eq!(router.links().count(), 0);
    }
    let mut mismatch_at = |node| network.with(node, |router, _| router.poll_dialect_mismatch());
    assert_eq!(mismatch_at(0), Some((host(1), DialectMismatch::SpeaksRfc)));
    assert_eq!(mismatch_at(1), Some((host(0), DialectMismatch::SpeaksLq)));
}

#[test]
fn only_the_dialects_own_types_are_sent_and_every_node_lists_every_link() {
    for (dialect, kinds) in [(Dialect::Lq, [201, 202, 4]), (Dialect::Rfc, [1, 2, 4])] {
        let mut network = mesh(1, &chain(4), host, |_| Settings { max_packet: 80, ..settings(dialect) });
        network.log = Some(Vec::new());
        network.with(0, |router, now| router.set_networks(now, &["192.0.2.0/24".parse().unwrap()]));
        network.run_for(secs(30));
        assert_eq!(
            BTreeSet::from_iter(logged(&mut network).iter().map(|sent| sent.message.kind.0)),
            kinds.into()
        );
        assert_eq!(network.machines()[0].remote_entries(), 5);
        network.with(3, |router, now| router.say_goodbye(now));
        network.disconnect(host(2), host(3));
        network.run_for(secs(2));
        assert_eq!(network.machines()[0].routes().hosts.len(), 2);
    }
}

#[test]
fn etx_prefers_two_clean_links_to_one_that_loses_half() {
    let mut network = mesh(1, &Edges::from([(0, 1), (1, 2), (0, 2)]), host, |_| settings(Dialect::Lq));
    network.set_conditions(host(0), host(2), Conditions { loss: 0.5, delay: 500..1500, mtu: 1500 });
    network.run_for(secs(90));
    let route = network.machines()[0].routes().hosts[&host(2)];
    assert_eq!(route.link.remote, host(1));
    assert_eq!(route.cost, 2 * u64::from(Quality::UNIT));
}
