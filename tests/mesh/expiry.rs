//! Invitations that end, and their renewal. The nodes read their wall clocks from files.

use std::time::{SystemTime, UNIX_EPOCH};

use nix::sys::signal::SIGTERM;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_member_is_warned_then_shut_out_and_comes_back_with_a_renewal,
        a_running_node_takes_a_renewal_and_keeps_its_connections,
        a_container_keeps_a_renewal_beside_the_invitation_in_its_variable,
        join_can_be_repeated_after_a_renewal_and_a_damaged_one_is_named,
        the_way_to_a_wider_grant_keeps_the_groups_and_an_end,
        a_node_whose_clock_is_plainly_wrong_joins_and_says_what_it_cannot_check,
    ]
}

const DAY: u64 = 24 * 3600;

/// Sets the clock of the nodes that [`with_clock`] has started, to this many days from now.
fn set_clock(lab: &Lab, days: u64) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    lab.sh(1, &format!("echo {} > clock.new; mv clock.new clock", now + days * DAY));
}

fn with_clock(command: &str) -> String {
    format!("{} FAULT_CLOCK=clock {command}", preload_faults())
}

fn wait_for_warning(lab: &Lab, node: usize, words: &str) {
    wait_until(&format!("n{node} warns `{words}`"), || lab.sh(node, "tunhop status 2>&1").contains(words));
}

fn a_member_is_warned_then_shut_out_and_comes_back_with_a_renewal() {
    require(&["cc", "ping"]);
    let lab = Lab::up("chain:3 --no-start");
    set_clock(&lab, 0);
    let others = [1, 2].map(|node| lab.agent(node, &with_clock(&format!("tunhop up --state-dir n{node}"))));
    let address = lab.enlist(1, 3, "bob", "--peer 198.18.0.10 --group ops --expires 30d");
    let mut bob = lab.agent(3, &with_clock(&from_state("bob")));
    lab.wait_for_ping(1, &address);
    let before = lab.member(1, "bob");
    assert_eq!(lab.ask(3, "status")["warnings"], serde_json::json!([]));

    set_clock(&lab, 27);
    wait_for_warning(&lab, 3, "this node's invitation expires in 3 days");
    wait_for_warning(&lab, 1, "the invitation of bob expires in 3 days");
    assert!(lab.works(3, "tunhop doctor | grep -q 'invite bob --renew'"));

    set_clock(&lab, 31);
    others[1].wait_for_log("its invitation has expired");
    wait_for_warning(&lab, 3, "this node's invitation expired");
    wait_until("n1 lists bob as expired", || lab.member(1, "bob")["expired"] == true);
    wait_until("bob is refused", || lab.drops(2, "expired") > 0);
    assert!(!lab.pings(3, "10.44.0.1"));
    assert!(!lab.works(3, "tunhop doctor"));
    assert!(fail(&mut lab.command(1, "tunhop ping -c 1 bob"), 1).contains("--renew"));
    assert!(fail(&mut lab.command(1, "tunhop invite bob --expires 30d"), 1).contains("--renew"));

    bob.stop(SIGTERM);
    lab.sh(1, "tunhop invite bob --renew --expires 30d > renewal");
    assert!(lab.sh(3, "tunhop join --state-dir bob renewal").starts_with("Renewed"));
    let _bob = lab.agent(3, &with_clock(&from_state("bob")));
    lab.wait_for_ping(1, &address);
    let after = lab.member(1, "bob");
    for field in ["key", "addresses", "groups"] {
        assert_eq!(after[field], before[field]);
    }
}

fn a_running_node_takes_a_renewal_and_keeps_its_connections() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let _holder = lab.agent(1, "tunhop up");
    let address = lab.enlist(1, 2, "bob", "--peer 198.18.0.2 --expires 1h");
    let _bob = lab.agent(2, &from_state("bob"));
    lab.wait_for_ping(1, &address);
    let connection = connect(&lab, 1, 2, &address);
    assert!(
        fail(&mut lab.command(1, "tunhop invite bob --renew --expires 5min"), 1).contains("to end it sooner")
    );

    lab.sh(1, "tunhop invite bob --renew --expires 1d > outdated");
    lab.sh(1, "tunhop invite bob --renew --expires never > renewal");
    assert!(
        fail(&mut lab.command(1, "tunhop invite bob --renew --expires 1y"), 1).contains("to end it sooner")
    );
    // A lost renewal can be printed again, and the second time changes nothing.
    lab.sh(1, "tunhop invite bob --renew --expires never > reprinted");
    lab.sh(2, "tunhop join --state-dir bob reprinted; tunhop join --state-dir bob renewal");
    assert!(fail(&mut lab.command(2, "tunhop join --state-dir bob outdated"), 1).contains("lasts longer"));
    assert!(lab.ask(2, "status")["expires"].is_null());
    transfer(connection, 1);
    wait_until("n1 knows of the renewal", || lab.member(1, "bob")["expires"].is_null());
    assert!(fail(&mut lab.command(2, "tunhop join --state-dir other renewal"), 1).contains("does not have"));
}

fn a_container_keeps_a_renewal_beside_the_invitation_in_its_variable() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let _holder = lab.agent(1, "tunhop up");
    lab.sh(1, "tunhop invite bob --peer 198.18.0.2 --expires 1h > line");
    let variable = "TUNHOP_INVITATION=$(cat line)";
    let start = || lab.agent(2, &format!("{variable} {}", from_state("bob")));
    let mut bob = start();
    let renewal = lab.ask(1, "invite bob --renew --expires 1y");
    lab.sh(2, &format!("{variable} tunhop join --state-dir bob {}", renewal["invitation"].as_str().unwrap()));
    assert_eq!(lab.ask(2, "status")["expires"], renewal["expires"]);
    bob.stop(SIGTERM);
    let _bob = start();
    assert_eq!(lab.ask(2, "status")["expires"], renewal["expires"]);
}

fn join_can_be_repeated_after_a_renewal_and_a_damaged_one_is_named() {
    for key in ["", "--key $(tunhop key --state-dir bob)"] {
        let folder = tempfile::tempdir().unwrap();
        let run = |script: &str| succeed(shell(&format!("set -e; {script}")).current_dir(&folder));
        let invite = "tunhop invite bob --secret-file secret";
        run(&format!("tunhop secret -o secret; {invite} {key} --expires 1h > first"));
        run(&format!("{invite} --renew --expires 1y > renewal"));
        let join = |file| run(&format!("tunhop join --state-dir bob {file}"));
        assert!(join("first").starts_with("Joined"));
        for _ in 0..2 {
            assert!(join("renewal").starts_with("Renewed"), "{key}");
            assert!(join("first").starts_with("Joined"), "{key}");
        }

        let check = "tunhop check --state-dir bob 2>&1";
        assert!(!run(check).contains("renewal"));
        assert!(run(&format!("truncate -s 99 bob/renewal; {check}")).contains("bob/renewal is ignored"));
        join("renewal");
        assert!(!run(check).contains("renewal"));
    }
}

fn the_way_to_a_wider_grant_keeps_the_groups_and_an_end() {
    let folder = tempfile::tempdir().unwrap();
    let script = "tunhop secret -o secret
        tunhop invite bob --secret-file secret --group ops,db --expires 1h | tunhop join --state-dir bob
        tunhop check --state-dir bob --announce 192.168.1.0/24";
    let refusal = fail(shell(script).current_dir(&folder), 2);
    assert!(refusal.contains("--announce 192.168.1.0/24 --group ops,db --expires TIME > FILE"), "{refusal}");
}

fn a_node_whose_clock_is_plainly_wrong_joins_and_says_what_it_cannot_check() {
    require(&["cc", "ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let _holder = lab.agent(1, "tunhop up");
    lab.enlist(1, 2, "pi", "--peer 198.18.0.2 --expires 1h");
    let bob = lab.enlist(1, 3, "bob", "--peer 198.18.0.10 --expires 1h");
    let _bob = lab.agent(3, &from_state("bob"));
    // These are in 1970 and in 2099.
    for reading in [5, 4_070_908_800u64] {
        lab.sh(1, &format!("echo {reading} > clock"));
        let mut pi = lab.agent(2, &with_clock(&from_state("pi")));
        lab.wait_for_ping(2, "10.44.0.1");
        lab.wait_for_ping(2, &bob);
        wait_for_warning(&lab, 2, "cannot check whether invitations have expired");
        pi.stop(SIGTERM);
    }
    let offline = with_clock("tunhop invite eve --secret-file secret --expires 1d");
    assert!(fail(&mut lab.command(1, &format!("tunhop secret -o secret; {offline}")), 1).contains("clock"));
}
