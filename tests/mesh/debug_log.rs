//! `TUNHOP_LOG=debug` explains what a node does.

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_debug_log_explains_handshakes_keys_punching_mtu_routes_and_gateways,
        the_debug_log_tells_a_wrong_secret_from_both_ends,
    ]
}

const DEBUG: &str = "TUNHOP_LOG=debug tunhop up";

#[track_caller]
fn wait_for_line(agent: &Background, parts: &[&str]) {
    wait_until(&format!("one line has all of {parts:?}"), || {
        agent.log().lines().any(|line| parts.iter().all(|part| line.contains(part)))
    });
}

fn the_debug_log_explains_handshakes_keys_punching_mtu_routes_and_gateways() {
    require(&["ping", "nft"]);
    let lab = Lab::up("chain:3 --no-start --set discovery.direct_paths=true");
    lab.filter(2, "prerouting", "iif to-n1 meta length gt 1300 drop");
    let agent = lab.agent(1, &format!("{DEBUG} --exit auto --set keys.rotate_after=2s"));
    let _relay = lab.agent(2, "tunhop up");
    let gateway = lab.agent(3, "tunhop up --announce 0.0.0.0/0 --set announce.via=kernel");
    lab.wait_for_ping(1, "10.44.0.3");

    wait_for_line(&agent, &["handshake completed", "peer=n2", "via=198.18.0.3:6980", "role=Responder"]);
    wait_for_line(&agent, &["key rotation is due", "peer=n2", "reason=Age"]);
    wait_for_line(&agent, &["key rotation completed", "peer=n2"]);
    wait_for_line(&agent, &["path MTU probe sent", "peer=n2", "size=1452", "attempt=3"]);
    wait_for_line(&agent, &["path MTU changed", "peer=n2", "mtu=1232"]);
    // Nothing leads from n1 to n3 but the relay.
    wait_for_line(&agent, &["hole punching probes sent", "peer=n3", "198.18.0.11:6980"]);
    wait_for_line(&agent, &["hole punching failed", "peer=n3"]);
    wait_for_line(&agent, &["route added", "next_hop=n2", "hops=2"]);
    wait_for_line(&agent, &["exit changed", "gateway=n3"]);
    drop(gateway);
    wait_for_line(&agent, &["route removed", "peer=n3"]);
    wait_for_line(&agent, &["exit changed", "gateway=none", "previous=n3"]);
    assert!(!agent.log().contains("tunhop1s"));
}

fn the_debug_log_tells_a_wrong_secret_from_both_ends() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let member = lab.agent(1, DEBUG);
    let stranger = lab.agent(2, &format!("TUNHOP_SECRET=$(tunhop secret) {DEBUG}"));
    wait_for_line(&member, &["handshake frame refused", "via=198.18.0.3:6980", "reason=stranger"]);
    wait_for_line(&stranger, &["handshake frame unanswered", "peer=198.18.0.2:6980", "step=Knock"]);
}
