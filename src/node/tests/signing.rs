//! Tests of what a member cannot do to routing by lying.

use std::collections::BTreeSet;

use super::*;
use crate::node::members::NodeInfo;
use crate::olsr::wire::{Kind, Message, Packet, Sequence, Signature, Stamp, Stamped, Validity};
use crate::olsr::{Metric, Mode, Timers};
use crate::testing::{Liar, Lie};
use crate::trust::{AddressClaim, BootId, NodeKey};

const WIDTH: usize = 4;
const HOSTS: usize = 12;
/// The liar is inside the grid, so every other pair has a path round it.
const LIAR: usize = 5;

fn grid() -> Vec<(usize, usize)> {
    let rows = (1..HOSTS).filter(|host| host % WIDTH > 0).map(|host| (host - 1, host));
    rows.chain((WIDTH..HOSTS).map(|host| (host - WIDTH, host))).collect()
}

fn honest() -> impl Iterator<Item = usize> {
    (0..HOSTS).filter(|&host| host != LIAR)
}

/// Sends OLSR packets to the neighbours of host `from`, whatever its router would say.
fn inject(network: &mut Network<Host>, from: usize, packets: &[Vec<u8>]) {
    network.with(from, |host, _| packets.iter().for_each(|packet| host.node.overlay.send_olsr(None, packet)));
}

/// Returns each honest host's next hop and hop count toward each other.
fn routes(network: &Network<Host>) -> Vec<Option<(IpAddr, u16)>> {
    let of_host = |from: usize| {
        let routes = network.machines()[from].node.router.routes();
        let others = honest().filter(move |&to| to != from);
        others.map(move |to| routes.hosts.get(&address(to)).map(|route| (route.link.remote, route.hops)))
    };
    honest().flat_map(of_host).collect()
}

/// Checks that from each honest host, next hops lead to each other, and that no route is shorter than can be.
fn assert_routes_hold(network: &Network<Host>, context: &str) {
    let tables = Vec::from_iter(network.machines().iter().map(|host| host.node.router.routes().hosts));
    let edges = BTreeSet::from_iter(grid());
    let is_exact = network.machines()[0].node.router.settings().mode.knows_whole_topology();
    for from in honest() {
        let distances = testing::distances(&edges, from, |_| true);
        for to in honest().filter(|&to| to != from) {
            let next = |&at: &usize| {
                let remote = tables[at].get(&address(to))?.link.remote;
                (0..HOSTS).find(|&host| address(host) == remote)
            };
            let arrives = std::iter::successors(Some(from), next).take(HOSTS).any(|at| at == to);
            assert!(arrives, "{context}: {from} to {to}");
            assert!(
                !is_exact || tables[from][&address(to)].hops >= distances[&to],
                "{context}: {from} to {to}"
            );
        }
        assert!(tables[from].len() < HOSTS || !is_exact, "{context}: {from} has routes to phantoms");
    }
}

/// Runs a grid until it has settled, while the liar listens.
fn grid_with_liar(routing: olsr::Settings) -> Network<Host> {
    let mut network = mesh(HOSTS, &grid(), &Settings { routing, ..without_direct_paths() }, 1);
    network.with(LIAR, |host, _| host.liar = Some(Liar::new(&member(LIAR))));
    network.run_for(millis(60_000));
    network
}

fn tell(network: &mut Network<Host>, lie: Lie) -> Vec<Vec<u8>> {
    network.with(LIAR, |host, _| host.liar.as_mut().unwrap().tell(lie))
}

fn every_setting() -> impl Iterator<Item = olsr::Settings> {
    let with_timers = |(_, mode)| {
        Timers::ALL.map(|(_, timers)| olsr::Settings {
            mode,
            timers,
            cluster_radius: 1,
            ..Default::default()
        })
    };
    let by_hops = olsr::Settings { metric: Metric::Hops, ..Default::default() };
    Mode::ALL.into_iter().flat_map(with_timers).chain([by_hops])
}

#[test]
fn forgeries_and_replays_change_no_route_and_go_no_further_in_any_mode() {
    for routing in every_setting() {
        let context = format!("{:?}, {:?}, {:?}", routing.mode, routing.timers, routing.metric);
        let mut network = grid_with_liar(routing);
        announce(&mut network, 0, &["192.168.1.0/24"]);
        network.run_for(millis(6000));
        announce(&mut network, 0, &["192.168.2.0/24"]);
        network.run_for(millis(20_000));
        // In two of the modes, each flood draws the reverse routes anew.
        let is_steady = network.machines()[0].node.router.settings().mode.knows_whole_topology();
        let before = routes(&network);
        for lie in [Lie::Forge, Lie::Replay] {
            // At this pace no link's budget runs out, so every message is judged by its signature.
            for packets in tell(&mut network, lie).chunks(10) {
                inject(&mut network, LIAR, packets);
                network.run_for(millis(100));
                assert!(!is_steady || routes(&network) == before, "{context}, {lie:?}");
            }
        }
        for (index, host) in network.machines().iter().enumerate().filter(|&(index, _)| index != LIAR) {
            let is_neighbor = host.node.router.neighbor(address(LIAR)).symmetric;
            assert_eq!(host.drops("forged") > 0, is_neighbor, "{context}: {index}");
            assert_eq!(host.drops("over_limit"), 0, "{context}: {index}");
            assert_eq!(host.node.directory.members().count(), HOSTS - 1, "{context}: {index}");
        }
        let to_subnet = |third| udp_packet(address(HOSTS - 1), [192, 168, third, 1].into(), b"hello");
        assert!(carries(&mut network, HOSTS - 1, 0, &to_subnet(2)), "{context}");
        let offers = network.machines()[HOSTS - 1].status().offers();
        assert_eq!(
            Vec::from_iter(offers.into_values().flatten()),
            ["192.168.2.0/24".parse().unwrap()],
            "{context}"
        );
    }
}

#[test]
fn a_member_that_inflates_hides_nobody_and_leaves_nothing_once_revoked() {
    for routing in every_setting() {
        let context = format!("{:?}, {:?}, {:?}", routing.mode, routing.timers, routing.metric);
        let check = |network: &mut Network<Host>| {
            if network.machines()[0].node.router.is_reactive() {
                assert!(reaches(network, 0, HOSTS - 1), "{context}");
            } else {
                assert_routes_hold(network, &context);
            }
        };
        let mut network = grid_with_liar(routing);
        for packets in tell(&mut network, Lie::Inflate).chunks(100) {
            inject(&mut network, LIAR, packets);
            network.run_for(millis(500));
        }
        network.run_for(millis(20_000));
        check(&mut network);
        for host in honest().map(|index| &network.machines()[index]) {
            assert!(host.node.router.remote_entries() < 20_000, "{context}");
        }

        network.with(0, |host, now| host.node.revoke(now, vec![testing::revocation(LIAR + 1)]).unwrap());
        network.run_for(millis(100));
        for host in honest().map(|index| &network.machines()[index]) {
            assert_eq!(host.node.router.kinds_held_of(address(LIAR)), [], "{context}");
            assert_ne!(host.node.router.foreign_head_of(address(LIAR)), Some(address(LIAR)), "{context}");
        }
        network.run_for(millis(60_000));
        check(&mut network);
    }
}

#[test]
fn a_member_that_withdraws_its_links_hides_none_that_has_chosen_it_as_its_only_mpr() {
    let mut network = grid_with_liar(olsr::Settings { metric: Metric::Hops, ..Default::default() });
    let only_mpr =
        |other| network.machines()[LIAR - 1].node.router.neighbor(address(other)).mpr == (other == LIAR);
    assert!((0..HOSTS).all(only_mpr));
    let empty =
        |kind| bulletin(testing::message(kind, address(LIAR), &[0; 4]), u32::MAX, Some(&member(LIAR).key));
    inject(&mut network, LIAR, &[Kind::TC, Kind::COSTS].map(empty));
    network.run_for(millis(1000));
    assert_routes_hold(&network, "withdrawn");
}

#[test]
fn a_member_that_floods_is_slowed_by_its_neighbors() {
    let mut network = grid_with_liar(olsr::Settings::default());
    let flood_for_a_second = |network: &mut Network<Host>| {
        start_capture(network);
        for _ in 0..250 {
            let packets = tell(network, Lie::Flood);
            inject(network, LIAR, &packets);
            network.run_for(millis(4));
        }
        stop_capture(network)
    };
    flood_for_a_second(&mut network);
    let datagrams = flood_for_a_second(&mut network);
    let bytes_between = |from, to| -> usize {
        let is_between =
            |datagram: &&Datagram| datagram.from == underlay(from) && datagram.to == Some(underlay(to));
        datagrams.iter().filter(is_between).map(|datagram| datagram.bytes.len()).sum()
    };
    let offered = bytes_between(LIAR, LIAR + 1);
    let passed_on = bytes_between(LIAR + 1, LIAR + 2);
    assert!(passed_on < offered / 20, "{passed_on} of {offered}");
    assert_routes_hold(&network, "flood");
}

/// Returns a packet with the node info of `claim` as a bulletin, signed by `signer` if there is one.
fn node_info(claim: &AddressClaim, count: u32, signer: Option<&NodeKey>) -> Vec<u8> {
    let mut body = NodeInfo::emit(claim, &[], &Default::default());
    body.resize(body.len().next_multiple_of(Message::WORD_SIZE), 0);
    bulletin(testing::message(Kind::NODE_INFO, claim.certificate.id.address(), &body), count, signer)
}

fn bulletin(message: Message, count: u32, signer: Option<&NodeKey>) -> Vec<u8> {
    let stamp = Some(Stamp { version: u64::from(count) << 32, part: 0, parts: 1, handed_over: true });
    let message = Message { validity: Validity(u8::MAX), ..message };
    let signature = signer.map(|key| Signature::new(&key.signer(), 0, 1, stamp, &message).into());
    Packet {
        sequence: Sequence(1),
        messages: Stamped { stamp, signature, message }.into_messages().collect(),
    }
    .emit()
}

/// Has host 1 send a packet, and returns whether host 0 then takes `about` for a member that signs.
fn signs_after(network: &mut Network<Host>, packet: Vec<u8>, about: usize) -> Option<bool> {
    inject(network, 1, &[packet]);
    network.run_for(millis(2000));
    network.machines()[0].node.directory.get(node_id(about)).map(|info| info.speaker.signs)
}

#[test]
fn a_node_info_counts_only_with_its_own_members_signature() {
    let network = &mut settled_chain(2);
    let absent = member(7);
    let thief = Identity { key: member(1).key, ..absent.clone() };
    let claim = AddressClaim::new(&absent, BootId([1; 8]));
    let stolen = AddressClaim::of_first_release(&thief, BootId([1; 8]));
    assert_eq!(signs_after(network, node_info(&stolen, 1, None), 7), None);
    assert_eq!(signs_after(network, node_info(&claim, 1, Some(&thief.key)), 7), None);
    assert_eq!(network.machines()[0].drops("forged"), 2);
    assert_eq!(signs_after(network, node_info(&claim, 1, None), 7), None);
    assert_eq!(signs_after(network, node_info(&claim, 2, Some(&absent.key)), 7), Some(true));
}

#[test]
fn once_a_member_signs_only_a_later_run_of_its_own_can_take_that_back() {
    let network = &mut settled_chain(2);
    let run = |started| Identity { started, ..member(7) };
    let before_upgrade = AddressClaim::of_first_release(&run(1), BootId([1; 8]));
    let upgraded = AddressClaim::new(&run(2), BootId([2; 8]));
    let rolled_back = AddressClaim::of_first_release(&run(3), BootId([3; 8]));
    let key = Some(&member(7).key);
    let hna = || bulletin(testing::message(Kind::HNA, address(7), &[10, 0, 0, 0, 255, 0, 0, 0]), 9, None);
    let is_gateway = |network: &Network<Host>| {
        network.machines()[0].node.router.kinds_held_of(address(7)).contains(&Kind::HNA)
    };

    // A replay with the highest version comes first, and does not keep the upgraded member out.
    assert_eq!(signs_after(network, node_info(&before_upgrade, u32::MAX, None), 7), Some(false));
    signs_after(network, hna(), 7);
    assert!(is_gateway(network));
    assert_eq!(signs_after(network, node_info(&upgraded, 5, key), 7), Some(true));
    assert!(!is_gateway(network));

    assert_eq!(signs_after(network, node_info(&before_upgrade, 6, None), 7), Some(true));
    signs_after(network, hna(), 7);
    assert!(!is_gateway(network));
    assert_eq!(signs_after(network, node_info(&rolled_back, 6, None), 7), Some(false));
    assert_eq!(signs_after(network, node_info(&upgraded, 5, key), 7), Some(false));
}

#[test]
fn a_member_that_returns_with_a_new_key_or_a_wrong_clock_is_heard_at_once() {
    const JANUARY_2027_MS: u64 = 1_800_000_000_000;
    let new_key =
        testing::secret().enroll(NodeKey::from_random([9; 32]), member(3).certificate.claims.clone());
    for (_, timers) in Timers::ALL {
        for successor in [member(3), new_key.clone()] {
            let settings = Settings {
                routing: olsr::Settings { timers, ..Default::default() },
                ..without_direct_paths()
            };
            let mut identities = members(4);
            identities[3].started = JANUARY_2027_MS;
            let mut network = chain_of(identities, &settings, 1);
            announce(&mut network, 3, &["192.168.1.0/24"]);
            network.run_for(millis(20_000));

            network.with(3, |host, now| *host = Host::new(now, 3, successor, settings, SECOND_RUN));
            dial(&mut network, 3, &[2]);
            announce(&mut network, 3, &["192.168.2.0/24"]);
            network.run_for(millis(if timers == Timers::Rfc { 20_000 } else { 3000 }));
            let offers = Vec::from_iter(network.machines()[0].status().offers().into_values().flatten());
            assert_eq!(offers, ["192.168.2.0/24".parse().unwrap()], "{timers:?}");
            assert!(reaches(&mut network, 0, 3), "{timers:?}");
        }
    }
}

#[test]
fn a_member_that_cannot_sign_has_a_rate_too_and_gains_no_signature() {
    let network = &mut settled_chain(2);
    let claim = AddressClaim::of_first_release(&member(7), BootId([1; 8]));
    assert_eq!(signs_after(network, node_info(&claim, 1, None), 7), Some(false));
    signs_after(network, node_info(&claim, 1, Some(&member(1).key)), 7);
    assert_eq!(network.machines()[0].drops("forged"), 1);

    // All have one sequence number, so each looks like a copy of the last.
    let tc = |count| bulletin(testing::message(Kind::TC, address(7), &[0; 4]), count, None);
    for count in 1..=3000 {
        inject(network, 1, &[tc(count)]);
        network.run_for(Duration::from_micros(1100));
    }
    assert!(network.machines()[0].drops("over_limit") > 0);
}

#[test]
fn a_withdrawal_that_a_forgery_has_drawn_cancels_no_periodic_message() {
    let routing = olsr::Settings { timers: Timers::Rfc, ..Default::default() };
    let mut network = chain_of(members(4), &Settings { routing, ..without_direct_paths() }, 1);
    network.run_for(millis(30_000));
    inject(&mut network, 2, &[bulletin(testing::message(Kind::COSTS, address(3), &[0; 4]), 1, None)]);
    assert_eq!(run_and_time(&mut network, millis(6000), has_converged), 0);
}

#[test]
fn an_earlier_runs_messages_do_nothing_even_after_all_have_forgotten_them() {
    let started = |hours: u64| Identity { started: 1_800_000_000_000 + hours * 3_600_000, ..member(0) };
    let mut network = chain_of(vec![started(0), member(1), member(2)], &without_direct_paths(), 1);
    network.with(2, |host, _| host.liar = Some(Liar::new(&member(2))));
    for third in 0..20 {
        announce(&mut network, 0, &[&format!("192.168.{third}.0/24")]);
        network.run_for(millis(1000));
    }
    let replays = network.with(2, |host, _| host.liar.take().unwrap().tell(Lie::Replay));
    network.disconnect(underlay(0), underlay(1));
    network.run_for(Duration::from_secs(7200));
    assert!(network.machines()[1].node.directory.get(node_id(0)).is_none());

    network.with(0, |host, now| *host = Host::new(now, 0, started(2), without_direct_paths(), SECOND_RUN));
    network.connect(underlay(0), underlay(1));
    announce(&mut network, 0, &["172.16.0.0/16"]);
    network.run_for(millis(5000));
    for packet in replays {
        inject(&mut network, 2, &[packet]);
        network.run_for(millis(2));
        let offers = Vec::from_iter(network.machines()[1].status().offers().into_values().flatten());
        assert_eq!(offers, ["172.16.0.0/16".parse().unwrap()]);
    }
}
