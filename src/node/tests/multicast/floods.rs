//! Broadcasts and the discovery groups.

use super::*;

#[test]
fn on_random_graphs_a_flood_reaches_each_host_that_takes_part_once_and_no_other() {
    let destinations = ["10.44.255.255", "255.255.255.255", "224.0.0.251", "ff02::fb"];
    for seed in 0..48 {
        let mut rng = Rng::with_seed(seed);
        let hosts = rng.usize(4..30);
        let edges = random_graph(hosts, rng.usize(1..4), &mut rng);
        let (_, mode) = Mode::ALL[seed as usize % Mode::ALL.len()];
        let mut network = settled(hosts, &edges, mode, seed);
        network.delay = 100..20_000;
        let taking_part = Vec::from_iter((0..hosts).filter(|&index| index < 2 || rng.bool()));
        join(&mut network, taking_part.clone(), &[]);
        for &source in &taking_part {
            let destination = rng.choice(destinations).unwrap().parse().unwrap();
            start_capture(&mut network);
            send(&mut network, source, &numbered(source, destination, 7));
            network.run_for(millis(300));
            for index in 0..hosts {
                let expected = if index != source && taking_part.contains(&index) { vec![7] } else { vec![] };
                assert_eq!(take_numbers(&mut network, index), expected, "seed {seed}: {source} to {index}");
            }
            assert_eq!(transmissions(&mut network).into_values().max(), Some(1), "seed {seed}");
        }
    }
}

#[test]
fn a_flood_takes_no_more_transmissions_than_a_copy_for_each_member() {
    let clique = Vec::from_iter((0..25).flat_map(|later| (0..later).map(move |earlier| (earlier, later))));
    let graphs = [grid(5), random_graph(25, 3, &mut Rng::with_seed(1)), clique];
    let figures = graphs.map(|edges| {
        let mut network = settled(25, &edges, Mode::Olsr, 1);
        join(&mut network, 0..25, &[]);
        start_capture(&mut network);
        stream(&mut network, 24, MDNS, 0..1);
        let flood: usize = transmissions(&mut network).into_values().sum();
        let copies: u16 = testing::distances(&edges.into_iter().collect(), 24, |_| true).into_values().sum();
        assert!(flood <= copies.into(), "{flood} against {copies}");
        format!("{flood} against {copies}")
    });
    expect!["43 against 100, 47 against 58, 24 against 24"].assert_eq(&figures.join(", "));
}

#[test]
fn a_host_that_does_not_take_part_sends_nothing_and_nor_does_one_that_is_alone() {
    let mut network = settled(3, &[(0, 1), (1, 2)], Mode::Olsr, 1);
    join(&mut network, [2], &[GROUP]);
    start_capture(&mut network);
    for source in [0, 2] {
        stream(&mut network, source, MDNS, 0..1);
        stream(&mut network, source, GROUP, 0..1);
    }
    assert_eq!(transmissions(&mut network), BTreeMap::new());
    assert_eq!(drops(&network, 0, "not_unicast"), 2);
    assert_eq!(drops(&network, 2, "no_listener"), 2);
}

#[test]
fn occasional_floods_leave_links_nearly_at_rest_and_still_get_round_a_cut() {
    let mut network = settled(5, &ring(5), Mode::Olsr, 1);
    join(&mut network, 0..5, &[]);
    let mut busiest = 0;
    for number in 0..30 {
        send(&mut network, 0, &numbered(0, MDNS, number));
        busiest = send_rates(&mut network, 6).into_iter().max().unwrap();
    }
    // A busy link's probes alone take over 1,400 bytes a second.
    assert!(busiest < 500, "{busiest}");

    network.disconnect(underlay(0), underlay(1));
    take_numbers(&mut network, 1);
    network.run_for(millis(4000));
    stream(&mut network, 0, MDNS, 99..100);
    assert_eq!(take_numbers(&mut network, 1), [99]);
}
