//! The lab's verbs.

use std::process::Command;

use nix::sys::signal::{SIGINT, SIGKILL};
use serde_json::Value;

use crate::demo::{has_leftovers, unprivileged};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        every_verb_works_in_namespaces_without_root,
        labs_run_side_by_side_and_down_ends_only_its_own,
        start_and_stop_refuse_an_agent_that_the_lab_did_not_start,
        a_failed_or_interrupted_up_leaves_nothing,
        a_netjson_file_with_any_ids_and_several_components_becomes_a_lab,
    ]
}

/// Tries every verb on a ring of six. `verb` makes the command for `tunhop lab ARGUMENTS`.
pub fn exercise(verb: &dyn Fn(&str) -> Command, up_flags: &str) {
    let run = |arguments: &str| succeed(&mut verb(arguments));
    let json = |arguments: &str| serde_json::from_str::<Value>(&run(arguments)).unwrap();
    let hops_to_n2 = || {
        json("exec n1 -- tunhop routes --json")
            .as_array()
            .unwrap()
            .iter()
            .find(|route| route["node"] == "n2")
            .map(|route| route["hops"].clone())
    };
    let pings =
        |target: &str| verb(&format!("exec n1 -- ping -c1 -W1 {target}")).output().unwrap().status.success();

    run(&format!("up ring:6 --set routing.metric=hops {up_flags}"));
    assert!(
        json("status --json")["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .all(|node| node["reachable"] == 5 && node["neighbors"] == 2)
    );
    assert_eq!(json("exec n4 -- tunhop status --json")["addresses"][0], "10.44.0.4/16");
    assert!(run("logs n1").contains("link up to n2"));
    fail(&mut verb("exec n1 -- sh -c 'exit 7'"), 7);
    assert!(fail(&mut verb("cut n1 n3"), 2).contains("share no link"));
    assert!(fail(&mut verb("up chain:2"), 1).contains("exists"));

    run("cut n1 n2");
    wait_until("n1 goes the long way round", || {
        hops_to_n2() == Some(5.into()) && pings("10.44.0.2") && pings("fd44::2")
    });
    run("stop n2");
    wait_until("n2 is gone", || hops_to_n2().is_none());
    assert!(run("status").contains("stopped"));
    assert!(run("status").contains("link n1 n2: cut"));
    run("start n2");
    wait_until("n2 is back, and still cut off from n1", || hops_to_n2() == Some(5.into()));
    run("heal n1 n2");
    wait_until("the link is back", || hops_to_n2() == Some(1.into()) && pings("10.44.0.2"));

    // Delay and loss are measured on the link itself, where the mesh cannot route around them.
    let endpoint =
        json("exec n1 -- tunhop neighbors --json")[0]["endpoint"].as_str().unwrap().replace(":6980", "");
    let round_trips = |count| -> Vec<f64> {
        let output =
            text(&verb(&format!("exec n1 -- ping -c {count} -i 0.01 -W 5 {endpoint}")).output().unwrap());
        output.split("time=").skip(1).map(|rest| rest.split(' ').next().unwrap().parse().unwrap()).collect()
    };
    run("delay n1 n2 40ms");
    assert!(round_trips(10).iter().filter(|&&time| time >= 80.0).count() == 10);
    run("loss n1 n2 30%");
    assert!((50..150).contains(&round_trips(200).len()));
    run("heal n1 n2");
    assert!(round_trips(20).iter().any(|&time| time < 80.0));
    run("down");
    assert!(fail(&mut verb("status"), 1).contains("there is no lab"));
}

fn every_verb_works_in_namespaces_without_root() {
    require(&["setpriv", "unshare", "ping"]);
    let folder = public_folder();
    struct Down<'a>(&'a std::path::Path);
    impl Drop for Down<'_> {
        fn drop(&mut self) {
            unprivileged(self.0, "666", "lab down").output().ok();
        }
    }
    let _down = Down(folder.path());
    exercise(&|arguments| unprivileged(folder.path(), "666", &format!("lab {arguments}")), "");
    assert!(!has_leftovers(folder.path()));
}

fn labs_run_side_by_side_and_down_ends_only_its_own() {
    require(&["ping"]);
    let first = Lab::up("chain:2");
    let second = Lab::up("chain:2");
    let mut inside = first.spawn(1, "sh -c 'echo running; exec sleep 600'");
    inside.wait_for_log("running");
    assert!([&first, &second].iter().all(|lab| first.run("list").lines().any(|name| name == lab.name)));
    first.run("down");
    assert!(!inside.wait().success());
    assert!(second.works(1, "ping -c1 -W20 10.44.0.2"));
}

fn start_and_stop_refuse_an_agent_that_the_lab_did_not_start() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let _agent = lab.spawn(1, "tunhop up");
    wait_until("it answers", || lab.works(1, "tunhop status"));
    for verb in ["start", "stop"] {
        let refusal = fail(&mut shell(&format!("tunhop lab --name {} {verb} n1", lab.name)), 1);
        assert!(refusal.contains("the lab did not start"), "{refusal}");
    }
}

fn a_failed_or_interrupted_up_leaves_nothing() {
    require(&["setpriv", "unshare"]);
    let folder = public_folder();
    let up = |arguments: &str| unprivileged(folder.path(), "666", &format!("lab up {arguments}"));
    assert!(fail(&mut up("chain:3 --set listen=192.0.2.1:1"), 1).contains("cannot listen on 192.0.2.1:1"));
    assert!(!has_leftovers(folder.path()));
    for signal in [SIGINT, SIGKILL] {
        // Nobody relays, so it is never ready.
        let mut stuck = Background::spawn(&mut up("chain:3 --set routing.willingness=0"));
        stuck.wait_for_log("have all their routes");
        assert!(!stuck.stop(signal).success());
        wait_until("nothing is left", || !has_leftovers(folder.path()));
    }
}

fn a_netjson_file_with_any_ids_and_several_components_becomes_a_lab() {
    require(&["ping"]);
    let lab = Lab::named();
    let graph = r#"{"nodes": [{"id": "alice"}, {"id": "$(x) \u001b[2J: ü"}, {"id": 7}, {"id": "alone"}],
        "links": [{"source": "alice", "target": "$(x) \u001b[2J: ü"}, {"source": 7, "target": "$(x) \u001b[2J: ü"}]}"#;
    std::fs::write(lab.path("graph.json"), graph).unwrap();
    lab.run("up graph.json");
    lab.run("exec 7 -- ping -c1 -W20 10.44.0.1");
    assert!(lab.run("exec alice -- tunhop routes").contains("n3"));
    assert!(lab.run("status").contains(r"n2 ($(x) \u{1b}[2J: ü)"));
}
