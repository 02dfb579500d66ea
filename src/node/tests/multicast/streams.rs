//! Streams, and the trees that carry them.

use super::*;

const LISTENERS: [usize; 5] = [4, 8, 12, 20, 24];

/// Checks that `counts` are those of a tree from `source` whose leaves are all among `listeners`, and on
/// which each link has carried `packets`.
#[track_caller]
fn assert_tree(counts: &BTreeMap<(usize, usize), usize>, source: usize, listeners: &[usize], packets: usize) {
    let senders = BTreeSet::from_iter(counts.keys().map(|&(from, _)| from));
    let receivers = BTreeSet::from_iter(counts.keys().map(|&(_, to)| to));
    assert_eq!(receivers.len(), counts.len(), "a host has two parents: {counts:?}");
    assert!(!receivers.contains(&source), "{counts:?}");
    assert!(receivers.difference(&senders).all(|leaf| listeners.contains(leaf)), "{counts:?}");
    assert!(counts.values().all(|&count| count == packets), "{counts:?}");
}

fn grid_with_listeners(mode: Mode, seed: u64) -> Network<Host> {
    let mut network = settled(25, &grid(5), mode, seed);
    join(&mut network, [0, 6], &[]);
    join(&mut network, LISTENERS, &[GROUP]);
    network
}

#[test]
fn on_random_graphs_a_stream_arrives_whole_from_its_first_packet_and_takes_only_a_tree() {
    for seed in 0..24 {
        let mut rng = Rng::with_seed(seed);
        let hosts = rng.usize(4..20);
        let edges = random_graph(hosts, rng.usize(1..4), &mut rng);
        let (_, mode) = Mode::ALL[seed as usize % Mode::ALL.len()];
        let group = rng.choice([GROUP, "ff15::7".parse().unwrap()]).unwrap();
        let source = rng.usize(1..hosts);
        let listeners =
            Vec::from_iter((0..hosts).filter(|&index| index != source && (index == 0 || rng.u8(..3) == 0)));
        let mut network = settled(hosts, &edges, mode, seed);
        join(&mut network, 0..hosts, &[]);
        join(&mut network, listeners.clone(), &[group]);

        stream(&mut network, source, group, 0..200);
        network.run_for(millis(100));
        start_capture(&mut network);
        stream(&mut network, source, group, 200..220);
        network.run_for(millis(100));
        assert_tree(&transmissions(&mut network), source, &listeners, 20);
        for index in 0..hosts {
            let expected = Vec::from_iter((0..220).filter(|_| listeners.contains(&index)));
            assert_eq!(take_numbers(&mut network, index), expected, "seed {seed}, host {index}");
        }
    }
}

/// Cuts one link of a stream's tree. Returns the most packets that any listener then misses.
fn packets_lost_to_a_cut(mode: Mode, link: usize) -> usize {
    let mut network = grid_with_listeners(mode, link as u64);
    stream(&mut network, 0, GROUP, 0..150);
    start_capture(&mut network);
    stream(&mut network, 0, GROUP, 150..160);
    let links = Vec::from_iter(transmissions(&mut network).into_keys());
    let (from, to) = links[link % links.len()];
    network.disconnect(underlay(from), underlay(to));
    stream(&mut network, 0, GROUP, 160..400);
    network.run_for(millis(100));
    let missing = LISTENERS.map(|listener| {
        let numbers = take_numbers(&mut network, listener);
        assert_eq!(BTreeSet::from_iter(&numbers).len(), numbers.len(), "a packet has come twice");
        400 - numbers.len()
    });
    missing.into_iter().max().unwrap()
}

#[test]
fn in_each_mode_a_stream_goes_on_within_a_second_of_a_cut() {
    let outages = Mode::ALL.map(|(name, mode)| {
        // In the cluster mode, cutting link 2 makes the source's cluster elect a new head.
        let millis = [0, 2, 7, 11].map(|link| 10 * packets_lost_to_a_cut(mode, link));
        assert!(millis.iter().all(|&outage| outage < 1000), "{name}: {millis:?}");
        format!("{name} {millis:?}")
    });
    expect![[r#"
        olsr [470, 470, 450, 460]
        fisheye [460, 460, 450, 460]
        cluster [460, 450, 580, 580]
        reactive [510, 510, 500, 520]"#]]
    .assert_eq(&outages.join("\n"));
}

#[test]
fn the_branch_that_led_to_a_cut_is_pruned() {
    let mut network = settled(6, &ring(6), Mode::Olsr, 1);
    join(&mut network, [0], &[]);
    join(&mut network, [2], &[GROUP]);
    stream(&mut network, 0, GROUP, 0..20);
    network.disconnect(underlay(1), underlay(2));
    stream(&mut network, 0, GROUP, 20..100);
    start_capture(&mut network);
    stream(&mut network, 0, GROUP, 100..110);
    assert_tree(&transmissions(&mut network), 0, &[2], 10);
}

#[test]
fn on_demand_a_tree_stays_where_it_is() {
    let mut network = grid_with_listeners(Mode::Reactive, 1);
    stream(&mut network, 0, GROUP, 0..1);
    network.run_for(millis(2000));
    start_capture(&mut network);
    for number in 0..30 {
        stream(&mut network, 0, GROUP, number..number + 1);
        network.run_for(millis(1000));
    }
    assert_tree(&transmissions(&mut network), 0, &LISTENERS, 30);
}

#[test]
fn a_single_packet_waits_only_until_every_listener_has_joined() {
    let waits = Mode::ALL.map(|(_, mode)| {
        let mut network = grid_with_listeners(mode, 1);
        send(&mut network, 0, &numbered(0, GROUP, 1));
        let have_it = |network: &Network<Host>| {
            LISTENERS.iter().all(|&listener| network.machines()[listener].out.delivered.len() == 1)
        };
        run_and_time(&mut network, millis(500), have_it)
    });
    assert!(waits.iter().all(|&wait| wait < 300), "{waits:?}");
    expect!["[24, 23, 27, 53]"].assert_eq(&format!("{waits:?}"));
}

#[test]
fn listeners_come_and_go_midway_and_an_idle_stream_is_forgotten() {
    let mut network = settled(4, &[(0, 1), (1, 2), (1, 3)], Mode::Reactive, 1);
    join(&mut network, [0], &[]);
    join(&mut network, [2], &[GROUP]);
    stream(&mut network, 0, GROUP, 0..10);
    // The pause outlasts both a join and a route that nothing refreshes.
    network.run_for(millis(40_000));
    join(&mut network, [3], &[GROUP]);
    stream(&mut network, 0, GROUP, 10..20);
    join(&mut network, [2], &[]);
    start_capture(&mut network);
    stream(&mut network, 0, GROUP, 20..30);
    assert_tree(&transmissions(&mut network), 0, &[3], 10);
    assert_eq!(take_numbers(&mut network, 2), Vec::from_iter(0..20));
    assert_eq!(take_numbers(&mut network, 3), Vec::from_iter(10..30));

    network.run_for(millis(121_000));
    for host in network.machines() {
        assert!(host.status().multicast().streams.is_empty());
    }
    stream(&mut network, 0, GROUP, 30..60);
    assert_eq!(take_numbers(&mut network, 3), Vec::from_iter(30..60));
}

#[test]
fn a_stream_goes_on_after_its_source_its_relay_or_its_listener_restarts() {
    for (_, mode) in Mode::ALL {
        for restarted in 0..4 {
            let mut network = settled(4, &[(0, 1), (1, 2), (2, 3)], mode, 1);
            let groups: [Option<&[IpAddr]>; 4] = [Some(&[]), None, None, Some(&[GROUP])];
            join(&mut network, [0], &[]);
            join(&mut network, [3], &[GROUP]);
            stream(&mut network, 0, GROUP, 0..50);
            network.with(restarted, |host, now| {
                let settings =
                    Settings { routing: host.node.router.settings().clone(), ..without_direct_paths() };
                *host = Host::new(now, restarted, member(restarted), settings, SECOND_RUN);
                host.node.set_groups(now, groups[restarted]);
            });
            dial(&mut network, restarted, restarted.checked_sub(1).as_slice());
            stream(&mut network, 0, GROUP, 50..600);
            take_numbers(&mut network, 3);
            stream(&mut network, 0, GROUP, 600..610);
            assert_eq!(take_numbers(&mut network, 3), Vec::from_iter(600..610), "{mode:?}, host {restarted}");
        }
    }
}

#[test]
fn a_stream_loses_nothing_when_a_better_route_appears_and_a_link_of_its_tree_turns_round() {
    let mut network = settled(6, &[(0, 1), (1, 2), (2, 3), (3, 4), (0, 5)], Mode::Olsr, 1);
    // Host 3's route then leads through host 4, which it has been feeding.
    network.set_conditions(
        underlay(0),
        underlay(1),
        Conditions { loss: 0.0, delay: 100_000..100_001, mtu: 1500 },
    );
    network.run_for(millis(30_000));
    join(&mut network, [0], &[]);
    join(&mut network, [4], &[GROUP]);
    stream(&mut network, 0, GROUP, 0..50);
    network.connect(underlay(4), underlay(5));
    dial(&mut network, 5, &[0, 4]);
    for number in 50..3000 {
        send(&mut network, 0, &numbered(0, GROUP, number));
        network.run_for(millis(1));
    }
    start_capture(&mut network);
    stream(&mut network, 0, GROUP, 3000..3001);
    assert_eq!(Vec::from_iter(transmissions(&mut network).into_keys()), [(0, 5), (5, 4)]);
    let mut numbers = take_numbers(&mut network, 4);
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..3001));
}

#[test]
fn a_tree_grows_and_is_pruned_over_lossy_links() {
    let mut network = settled(5, &[(0, 1), (1, 2), (2, 3), (1, 4)], Mode::Olsr, 1);
    join(&mut network, [0], &[]);
    join(&mut network, [3, 4], &[GROUP]);
    network.loss = 0.15;
    stream(&mut network, 0, GROUP, 0..1000);
    network.with(3, |host, now| host.node.set_groups(now, None));
    stream(&mut network, 0, GROUP, 1000..1200);
    network.loss = 0.0;
    assert!(take_numbers(&mut network, 3).len() > 500);
    start_capture(&mut network);
    stream(&mut network, 0, GROUP, 0..10);
    assert_tree(&transmissions(&mut network), 0, &[4], 10);
}

#[test]
fn on_demand_a_dead_listener_delays_a_stream_by_a_second_and_a_dead_source_is_sought_seldom() {
    let mut network = settled(5, &[(0, 1), (1, 2), (2, 3), (1, 4)], Mode::Reactive, 1);
    join(&mut network, [0], &[]);
    join(&mut network, [3, 4], &[GROUP]);
    network.disconnect(underlay(1), underlay(4));
    stream(&mut network, 0, GROUP, 0..110);
    assert_eq!(take_numbers(&mut network, 3), Vec::from_iter(0..110));
    assert_eq!(network.machines()[0].status().multicast().streams[0].missing, ["n5"]);

    network.disconnect(underlay(0), underlay(1));
    network.run_for(millis(300_000));
    let rate = send_rates(&mut network, 128)[3];
    assert!(rate < 100, "{rate}");
}

#[test]
fn groups_and_streams_beyond_the_limit_are_refused_and_displace_none() {
    let group = |number: usize| IpAddr::from([239, 0, (number >> 8) as u8, number as u8]);
    let first = Vec::from_iter((100..100 + olsr::MAX_GROUPS).map(group));
    let mut network = settled(3, &[(0, 1), (1, 2)], Mode::Olsr, 1);
    join(&mut network, [0], &[]);
    join(&mut network, [1], &[group(0)]);
    join(&mut network, [2], &first);
    join(&mut network, [2], &[&[group(1)], &first[..]].concat());
    for &group in &first {
        stream(&mut network, 0, group, 0..1);
    }
    stream(&mut network, 0, group(0), 0..1);
    stream(&mut network, 0, group(1), 0..1);
    network.run_for(millis(2000));
    assert_eq!(take_numbers(&mut network, 2).len(), olsr::MAX_GROUPS);
    assert_eq!(drops(&network, 0, "over_limit"), 1);
    assert_eq!(drops(&network, 0, "no_listener"), 1);
}

#[test]
fn a_tree_that_moves_while_it_grows_loses_no_first_packet() {
    // Each listener's search draws a flood from the source, and each flood gives every node a new route.
    let mut network = grid_with_listeners(Mode::Reactive, 1);
    for round in 0..60 {
        let group = IpAddr::from([239, 0, 0, round]);
        join(&mut network, LISTENERS, &[group]);
        // The routes of the last round lapse meanwhile.
        network.run_for(millis(10_000));
        network.delay = 100..5000;
        stream(&mut network, 0, group, 0..30);
        network.run_for(millis(1200));
        network.delay = 500..501;
        for listener in LISTENERS {
            assert_eq!(take_numbers(&mut network, listener).len(), 30, "round {round}, host {listener}");
        }
    }
}
