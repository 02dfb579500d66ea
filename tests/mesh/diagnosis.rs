//! `ping`, `trace`, `doctor`, `status --follow` and `topology --dot`.

use serde_json::{Value, json};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        ping_and_trace_follow_the_path_with_no_tun_in_every_mode,
        doctor_has_a_remedy_for_each_finding,
        status_fits_a_screen_and_follows_and_graphviz_reads_the_topology,
    ]
}

fn column(rows: &Value, key: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

fn ping_and_trace_follow_the_path_with_no_tun_in_every_mode() {
    require_root();
    for mode in ["olsr", "fisheye", "cluster", "reactive"] {
        let lab = Lab::up("chain:4 --no-start");
        let mut agents = Vec::from(
            [1, 2, 3, 4]
                .map(|node| lab.agent(node, &format!("tunhop up --no-tun --set routing.mode={mode}"))),
        );
        wait_until("n4 answers", || lab.works(1, "tunhop trace n4"));
        let trace = lab.ask(1, "trace n4");
        assert_eq!(trace["path"], json!("relayed"));
        assert_eq!(column(&trace["hops"], "name"), json!(["n2", "n3", "n4"]));
        assert!(trace["hops"][2]["rtt_ms"].as_f64() > Some(0.0));
        assert_ne!(trace["hops"][0]["why"], "");
        let ping = lab.ask(1, "ping -i 10ms fd44::4");
        assert_eq!([&ping["name"], &ping["via"], &ping["hops"]], [&json!("n4"), &json!("n2"), &json!(3)]);
        assert!(lab.sh(1, "tunhop ping -i 10ms n2").contains("direct, over udp"));
        assert!(fail(&mut lab.command(1, "tunhop ping n9"), 1).contains("n9"));
        agents.pop();
        fail(&mut lab.command(1, "tunhop ping -c1 n4"), 1);
    }
}

fn doctor_has_a_remedy_for_each_finding() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    // Returns whether doctor succeeds, and the checks that it finds fault with.
    let findings = |node| {
        let output = lab.command(node, "tunhop doctor --json").output().unwrap();
        let all: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
        let bad: Vec<_> = all.iter().filter(|finding| finding["level"] != "ok").collect();
        assert!(bad.iter().all(|finding| finding["remedy"].as_str().is_some_and(|remedy| remedy.len() > 10)));
        (
            output.status.success(),
            Vec::from_iter(bad.iter().map(|finding| finding["check"].as_str().unwrap().to_owned())),
        )
    };
    assert!(!findings(1).0);

    lab.sh(2, "ip link set to-n1 mtu 1300; ip address add 10.44.9.9/24 dev to-n1");
    let _agents = [
        lab.agent(1, "tunhop up"),
        lab.agent(2, "tunhop up --exit auto --peer 198.18.0.2,198.18.0.5 --set tun.offload=false"),
    ];
    lab.wait_for_ping(1, "10.44.0.2");
    lab.sh(2, "echo 1 > /proc/sys/net/ipv6/conf/tunhop0/disable_ipv6");
    wait_until("all is found", || {
        findings(2)
            == (false, ["tun", "prefixes", "peer", "mtu", "offloads", "exit"].map(String::from).into())
    });
    assert!(findings(1).0);
}

fn status_fits_a_screen_and_follows_and_graphviz_reads_the_topology() {
    require(&["ping", "dot"]);
    let lab = Lab::up("ring:5");
    let status = lab.sh(1, "tunhop status");
    assert!(status.lines().count() <= 24, "{status}");
    assert!(status.lines().all(|line| line.len() <= 80), "{status}");

    let following = lab.spawn(1, "tunhop status --follow --json");
    wait_until("it shows traffic", || {
        lab.pings(1, "-s 1200 10.44.0.3");
        let log = following.log();
        let sent: Vec<_> = log
            .lines()
            .flat_map(serde_json::from_str::<Value>)
            .map(|status| status["sent_bytes"].as_u64())
            .collect();
        sent.first() < sent.last()
    });

    wait_until("Graphviz draws the ring", || {
        let drawn = lab.sh(1, "tunhop topology --dot | dot -Tplain");
        ["node ", "edge "].map(|kind| drawn.matches(kind).count()) == [5, 5]
    });
}
