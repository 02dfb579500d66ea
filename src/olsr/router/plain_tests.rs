//! A router among others, and among what olsrd really sent.

use std::collections::BTreeSet;
use std::time::Duration;

use super::tests::{Edges, chain, logged, mesh, secs};
use super::*;
use crate::olsr::wire::Quality;
use crate::plain;
use crate::testing::{self, Conditions, host};

fn settings(dialect: Dialect) -> Settings {
    plain::routing(&Settings::default(), dialect)
}

/// Gives `router` the packets of `sources` within `seconds`.
fn replay(router: &mut Router, capture: &str, sources: &[IpAddr], seconds: std::ops::Range<f64>) {
    for packet in capture.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()) {
        let (source, time) =
            (packet["src"].as_str().unwrap().parse().unwrap(), packet["time"].as_f64().unwrap());
        if sources.contains(&source) && seconds.contains(&time) {
            let bytes = data_encoding::HEXLOWER.decode(packet["hex"].as_str().unwrap().as_bytes()).unwrap();
            let now = Time::ZERO + Duration::from_secs_f64(time);
            router.handle_timeout(now);
            router.handle_packet(now, router.main_address(), source, &bytes).unwrap();
        }
    }
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn what_olsrd_sent_gives_its_topology_and_gateways_and_then_its_goodbye() {
    let families = [
        ("ipv4", "10.0.#.", ["0.0.0.0/0", "192.168.5.0/24"]),
        ("ipv6", "fd00:#::", ["::/0", "2001:db8:5::/48"]),
    ];
    for ((name, dialect), (family, prefix, networks)) in
        plain::DIALECTS.into_iter().flat_map(|it| families.map(|family| (it, family)))
    {
        let capture = testing::shared_file(&format!("olsrd/captures/{name}-{family}.jsonl"));
        let address = |(segment, node): (u8, u8)| {
            format!("{}{node}", prefix.replace('#', &segment.to_string())).parse().unwrap()
        };
        let (mut router, sources) = (
            Router::new(Time::ZERO, address((1, 2)), &[], settings(dialect), 1),
            [(1, 1), (1, 3)].map(address),
        );
        replay(&mut router, &capture, &sources, 0.0..45.0);

        let (routes, chain) = (router.routes(), [(1, 1), (1, 2), (1, 3), (2, 4), (2, 5)].map(address));
        let hops = [(1, 1), (1, 3), (2, 3), (2, 4), (2, 5)].map(|node| routes.hosts[&address(node)].hops);
        assert_eq!((hops, routes.hosts.len()), ([1, 1, 1, 2, 3], 5), "{name}-{family}");
        assert!(
            router.known_links().into_keys().eq(chain.windows(2).map(|pair| (pair[0], pair[1]))),
            "{name}-{family}"
        );
        let gateways = BTreeMap::from([
            (networks[0].parse().unwrap(), vec![chain[0]]),
            (networks[1].parse().unwrap(), vec![chain[4]]),
        ]);
        assert_eq!(router.gateways(&routes), gateways);
        if dialect == Dialect::Lq {
            assert!(router.links().all(|(.., quality)| quality == Some(Quality { lq: 255, nlq: 255 })));
            replay(&mut router, &capture, &sources, 45.0..99.0);
            assert!(
                !router.routes().hosts.contains_key(&chain[4])
                    && router.gateways(&router.routes()).len() == 1
            );
        }
    }
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn hellos_and_tcs_that_olsrd_split_add_up() {
    let capture = testing::shared_file("olsrd/captures/lq-ipv4-fragmented.jsonl");
    let [own, source] = ["10.2.2.18", "10.2.1.19"].map(|text| text.parse().unwrap());
    let mut router = Router::new(Time::ZERO, own, &[], settings(Dialect::Lq), 1);
    replay(&mut router, &capture, &[source], 0.0..999.0);
    assert_eq!(
        (
            router.remote.costs.advertised_by(source).count(),
            router.neighborhood.two_hop.behind(source).count()
        ),
        (8, 7)
    );
}

#[test]
fn the_dialects_form_no_link_and_each_names_the_other() {
    let mut network = mesh(1, &chain(2), host, |node| settings(plain::DIALECTS[node].1));
    network.run_for(secs(20));
    let heard = [0, 1]
        .map(|node| network.with(node, |router, _| (router.links().count(), router.poll_dialect_mismatch())));
    assert_eq!(
        heard,
        [(0, Some((host(1), DialectMismatch::SpeaksRfc))), (0, Some((host(0), DialectMismatch::SpeaksLq)))]
    );
}

#[test]
fn only_the_dialects_own_types_are_sent_and_every_node_lists_every_link() {
    for (dialect, kinds) in [(Dialect::Lq, [201, 202, 4]), (Dialect::Rfc, [1, 2, 4])] {
        let mut network = mesh(1, &chain(4), host, |_| Settings { max_packet: 80, ..settings(dialect) });
        network.log = Some(Vec::new());
        network.with(0, |router, now| router.set_networks(now, &["192.0.2.0/24".parse().unwrap()]));
        network.run_for(secs(30));
        assert_eq!(
            BTreeSet::from_iter(logged(&mut network).iter().map(|(.., message)| message.kind.0)),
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
    assert_eq!((route.link.remote, route.cost), (host(1), 2 * u64::from(Quality::UNIT)));
}
