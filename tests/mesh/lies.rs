//! An invited member lies in its routing messages, in the middle of a grid of 25.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![a_member_that_lies_hides_nobody_and_leaves_nothing_once_revoked]
}

const WIDTH: usize = 5;
const LIAR: usize = 13;
const NEIGHBORS: [usize; 4] = [8, 12, 14, 18];
/// What the liar's quotas of all tables may take, together with a full queue of control frames.
const QUOTAS_KB: u64 = 8 * 1024;

fn honest() -> impl Iterator<Item = usize> {
    (1..=WIDTH * WIDTH).filter(|&node| node != LIAR)
}

fn distance(a: usize, b: usize) -> usize {
    ((a - 1) / WIDTH).abs_diff((b - 1) / WIDTH) + ((a - 1) % WIDTH).abs_diff((b - 1) % WIDTH)
}

/// Returns what is wrong with the routes of `node`: one that is missing, too short to be true,
/// or to a phantom.
fn fault_in_routes(lab: &Lab, node: usize) -> Option<String> {
    let Value::Array(routes) = lab.ask(node, "routes") else { panic!("routes are a list") };
    let hops =
        BTreeMap::from_iter(routes.iter().map(|route| (route["node"].as_str(), route["hops"].as_u64())));
    let is_wrong = |&other: &usize| {
        let found = hops.get(&Some(&format!("n{other}"))).copied().flatten();
        found.is_none_or(|hops| (hops as usize) < distance(node, other))
    };
    let wrong = Vec::from_iter(honest().filter(|&other| other != node).filter(is_wrong));
    (!wrong.is_empty() || hops.len() > WIDTH * WIDTH - 1).then(|| format!("n{node}: {wrong:?} in {hops:?}"))
}

fn assert_routes_hold(lab: &Lab, lie: &str) {
    for node in honest() {
        assert_eq!(fault_in_routes(lab, node), None, "{lie}");
    }
    for (from, to) in [(1, 25), (8, 18), (12, 14)] {
        lab.wait_for_ping(from, &format!("10.44.0.{to}"));
    }
}

fn a_member_that_lies_hides_nobody_and_leaves_nothing_once_revoked() {
    require(&["ping", "tshark"]);
    let lab = Lab::up("grid:5x5 --no-start");
    let agents = BTreeMap::from_iter(honest().map(|node| (node, lab.agent(node, "tunhop up"))));
    let peers = NEIGHBORS.map(|node| format!("--peer {}", lab.address(node, LIAR))).join(" ");
    let address = lab.enlist(1, LIAR, "rogue", &peers);
    let mut rogue = lab.insider(LIAR, "rogue");
    wait_until("the liar is linked", || {
        NEIGHBORS.iter().all(|&node| lab.link(node, "rogue")["symmetric"] == true)
    });
    wait_until("all have their routes", || {
        honest().all(|node| fault_in_routes(&lab, node).is_none() && lab.member(node, "rogue").is_object())
    });
    let memory = || Vec::from_iter(agents.values().map(Background::kilobytes));
    let at_rest = memory();

    for (lie, rounds) in [("Forge", 1), ("Replay", 1), ("Flood", 512), ("Inflate", 2)] {
        rogue.tell(&format!("lie {}", lie.to_lowercase()));
        wait_until("the lie has been told", || {
            assert_routes_hold(&lab, lie);
            rogue.log().contains(&format!("told {lie} {rounds} times"))
        });
        assert_routes_hold(&lab, lie);
        let growth = memory().iter().zip(&at_rest).map(|(now, before)| now.saturating_sub(*before)).max();
        println!("{lie}: at most {growth:?} kB more");
        assert!(growth < Some(QUOTAS_KB), "{lie}: {growth:?} kB");
    }
    for node in honest() {
        assert_eq!(lab.drops(node, "forged") > 0, NEIGHBORS.contains(&node), "n{node}");
    }
    assert!(NEIGHBORS.iter().all(|&node| lab.drops(node, "over_limit") > 0));

    // A capture starts with all the bulletins that a neighbour holds.
    let is_heard_of = |node| {
        lab.sh(node, "tunhop capture -w olsr.pcap --duration 2s");
        !lab.fields("olsr.pcap", &format!("olsr.origin_addr == {address}"), "frame.number").is_empty()
    };
    rogue.tell("lie none");
    assert!(is_heard_of(25));
    rogue.tell("lie flood");
    lab.sh(1, "tunhop revoke rogue");
    for agent in agents.values() {
        agent.wait_for_log("rogue has been revoked");
    }
    for node in honest() {
        wait_until("it has left the map", || !lab.ask(node, "topology").to_string().contains(&address));
    }
    assert!(!is_heard_of(25));
    assert!(!is_heard_of(12));
    assert_routes_hold(&lab, "after the revocation");
}
