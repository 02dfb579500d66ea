//! Two nodes with one address, key or name.

use nix::sys::signal::SIGKILL;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_newcomer_with_a_taken_address_stops_at_any_distance,
        when_partitions_merge_an_automatic_address_moves_and_an_invited_member_stops,
        an_invited_member_is_back_once_a_mistaken_claim_to_its_address_has_gone,
        a_cloned_state_folder_is_named_in_both_logs_and_by_doctor,
        a_name_stays_with_its_first_holder_on_every_node,
    ]
}

const TAKEN: &str = "tunhop up --address 10.44.0.1/16";

fn a_newcomer_with_a_taken_address_stops_at_any_distance() {
    require(&["ping"]);
    let lab = Lab::up("chain:5 --no-start");
    let mut agents = vec![lab.agent(1, "tunhop up")];
    for node in 2..=4 {
        let mut newcomer = lab.agent(node, TAKEN);
        assert_eq!(newcomer.wait().code(), Some(1));
        assert!(
            newcomer.log().contains("n1 and this node both have the address 10.44.0.1"),
            "{}",
            newcomer.log()
        );
        agents.push(lab.agent(node, "tunhop up"));
        lab.wait_for_ping(node, "10.44.0.1");
    }
    agents[0].wait_for_log("This node keeps the address");

    // What a dead node last said drives nobody out.
    agents[0].stop(SIGKILL);
    let successor = lab.agent(5, TAKEN);
    lab.wait_for_ping(5, "10.44.0.2");
    assert!(!successor.log().contains("both have"));
}

fn when_partitions_merge_an_automatic_address_moves_and_an_invited_member_stops() {
    require(&["ping"]);
    let lab = Lab::up("chain:6 --no-start");
    lab.run("cut n3 n4");
    // The left has an automatic address and an invited member. On the right, later nodes are given those two
    // addresses.
    let automatic = lab.agent(2, "tunhop up --set addresses=");
    let _n3 = lab.agent(3, "tunhop up");
    let address = || lab.ask(2, "status")["addresses"][0].as_str().unwrap().to_owned();
    let first = address();
    let invited = lab.enlist(3, 1, "guest", "--peer 198.18.0.3");
    let mut guest = lab.agent(1, &from_state("guest"));
    let right = [(4, "10.44.0.4"), (5, &first), (6, &invited)]
        .map(|(node, own)| lab.agent(node, &format!("tunhop up --address {own}")));
    lab.wait_for_ping(1, "10.44.0.3");
    lab.wait_for_ping(6, "10.44.0.4");

    lab.run("heal n3 n4");
    automatic.wait_for_log("n2 is now");
    assert_eq!(guest.wait().code(), Some(1));
    assert!(guest.log().contains("so this one stops"));
    let moved = address();
    assert_ne!(moved, first);
    assert!(!lab.sh(2, "ip address").contains(&first));
    lab.wait_for_ping(6, moved.trim_end_matches("/16"));
    lab.wait_for_ping(2, first.trim_end_matches("/16"));
    assert!(right.iter().all(|agent| !agent.log().contains("The other keeps")));
    drop(automatic);
    let _again = lab.agent(2, "tunhop up --set addresses=");
    assert_eq!(address(), moved);
}

fn an_invited_member_is_back_once_a_mistaken_claim_to_its_address_has_gone() {
    require(&["ping"]);
    let lab = Lab::up("chain:4 --no-start");
    let _others = [2, 3].map(|node| lab.agent(node, "tunhop up"));
    let address = lab.enlist(2, 4, "bob", "--peer 198.18.0.18");
    let mut bob = lab.agent(4, &from_state("bob"));
    // The holder of the secret comes back with its own address the first time, and stays away the second.
    for is_corrected in [true, false] {
        lab.wait_for_ping(2, &address);
        let mut mistaken = lab.agent(1, &format!("tunhop up --address {address}/16"));
        assert_eq!(bob.wait().code(), Some(1));
        mistaken.stop(SIGKILL);
        let _corrected = is_corrected.then(|| lab.agent(1, "tunhop up"));
        bob = lab.agent(4, &from_state("bob"));
        lab.wait_for_ping(4, "10.44.0.2");
        lab.wait_for_ping(4, "10.44.0.3");
    }
}

fn a_cloned_state_folder_is_named_in_both_logs_and_by_doctor() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let _middle = lab.agent(2, "tunhop up");
    let doctor = |node| text(&lab.command(node, "tunhop doctor").output().unwrap());

    lab.enlist(2, 1, "bob", "--peer 198.18.0.3,198.18.0.10");
    lab.sh(1, "cp -r bob copy");
    let original = lab.agent(1, &from_state("bob"));
    lab.wait_for_ping(1, "10.44.0.2");
    let mut copy = lab.agent(3, &from_state("copy"));
    assert!(!copy.wait().success());
    assert!(copy.log().contains("the state folder was cloned"));
    original.wait_for_log("the state folder was cloned");
    assert!(doctor(1).contains("the state folder was cloned"));
    assert_eq!(original.log().matches("link down").count(), 0);
    drop(original);

    let original = lab.agent(1, "tunhop up --set addresses= --state-dir holder");
    lab.wait_for_ping(1, "10.44.0.2");
    lab.sh(1, "cp -r holder clone");
    let clone = lab.agent(3, "tunhop up --set addresses= --state-dir clone");
    clone.wait_for_log("n3 is now");
    for agent in [&original, &clone] {
        agent.wait_for_log("the state folder was cloned");
    }
    assert!([1, 3].iter().all(|&node| doctor(node).contains("the state folder was cloned")));
    lab.wait_for_ping(3, "10.44.0.2");
}

fn a_name_stays_with_its_first_holder_on_every_node() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let agents = [(3, "box"), (2, "n2"), (1, "BOX")]
        .map(|(node, name)| lab.agent(node, &format!("tunhop up --name {name}")));
    agents[2].wait_for_log("the name box belongs to the member at 10.44.0.3");
    for node in 1..=3 {
        wait_until("it agrees", || {
            lab.member(node, "BOX")["name_taken"] == true && lab.member(node, "box")["name_taken"] == false
        });
    }
    lab.wait_for_ping(3, "10.44.0.1");
}
