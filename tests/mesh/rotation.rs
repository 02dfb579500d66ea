//! Moving a running mesh to a new secret.

use std::collections::BTreeMap;

use nix::sys::signal::{SIGKILL, SIGSTOP, SIGTERM};
use serde_json::Value;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_rotation_loses_no_packet_with_one_member_away_one_revoked_and_one_killed,
        a_holder_that_is_left_out_stays_out_and_the_others_keep_their_automatic_addresses,
        a_member_catches_up_on_a_lan_over_tcp_and_with_an_unused_invitation,
        a_rotation_can_be_signed_with_no_node_that_holds_the_secret,
        a_revocation_that_a_rotation_has_overlooked_is_reported,
        a_rotation_that_cannot_be_stored_changes_nothing,
    ]
}

const MOVED: &str = "the mesh has moved to a new secret, and this node with it";
const LEFT_OUT: &str = "the mesh has moved to a new secret without this node";

/// Returns what `rotate` says of each member, by name.
fn states(rotated: &Value) -> BTreeMap<&str, &str> {
    let rows = rotated["members"].as_array().unwrap();
    rows.iter().map(|row| (row["name"].as_str().unwrap(), row["state"].as_str().unwrap())).collect()
}

fn a_rotation_loses_no_packet_with_one_member_away_one_revoked_and_one_killed() {
    require(&["ping"]);
    let lab = Lab::of_links(6, &[(1, 2), (2, 3), (2, 4), (2, 5), (2, 6)], "");
    let _holders = [1, 2].map(|node| lab.agent(node, "tunhop up --set discovery.direct_paths=no"));
    let names = [(3, "far"), (4, "away"), (5, "revoked"), (6, "killed")];
    let addresses =
        names.map(|(node, name)| lab.enlist(1, node, name, &format!("--peer {}", lab.address(2, node))));
    let [_far, mut away, revoked, mut killed] = names.map(|(node, name)| lab.agent(node, &from_state(name)));
    addresses.iter().for_each(|address| lab.wait_for_ping(1, address));
    away.stop(SIGTERM);
    lab.sh(1, "tunhop revoke revoked");
    wait_until("the member that has stopped is offline", || lab.member(1, "away")["reachable"] == false);

    without_loss(&lab, [(1, "10.44.0.1"), (3, &addresses[0])], || {
        // Its tickets wait in its socket, and die with it.
        killed.signal(SIGSTOP);
        let mut rotate = lab.spawn(1, "tunhop rotate --json > rotated.json");
        wait_until("the far member has moved", || lab.works(3, "ls far/rotation.*"));
        killed.stop(SIGKILL);
        assert!(rotate.wait().success(), "{}", rotate.log());

        let _back = [(4, "away"), (6, "killed")].map(|(node, name)| lab.agent(node, &from_state(name)));
        lab.wait_for_ping(4, &addresses[3]);
        lab.wait_for_ping(6, "10.44.0.1");
    });
    let rotated = serde_json::from_str(&lab.sh(1, "cat rotated.json")).unwrap();
    let expected = [
        ("n1", "moved"),
        ("n2", "moved"),
        ("far", "moved"),
        ("away", "away"),
        ("killed", "away"),
        ("revoked", "revoked"),
    ];
    assert_eq!(states(&rotated), expected.into());

    // Even if it forgets its revocation, it has no way to the new key.
    drop(revoked);
    lab.sh(5, "rm revoked/revoked.*");
    let strangers = lab.drops(2, "stranger");
    let _again = lab.agent(5, &from_state("revoked"));
    wait_until("it has knocked in vain", || lab.drops(2, "stranger") > strangers + 5);
    assert!(!lab.pings(5, "10.44.0.2"));
    assert_eq!(lab.member(2, "revoked"), Value::Null);
}

fn a_holder_that_is_left_out_stays_out_and_the_others_keep_their_automatic_addresses() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    lab.sh(1, "tunhop secret -o old.secret");
    let start = |node: usize, secret: &str| {
        let peer = if node == 1 { lab.address(2, 1) } else { lab.address(node - 1, node) };
        let flags = format!("--name h{node} --secret-file {secret} --peer {peer}");
        lab.agent(node, &format!("{} {flags}", from_state(&format!("h{node}"))))
    };
    let [_first, mut second, mut third] = [1, 2, 3].map(|node| start(node, "old.secret"));
    let addresses_of = |node| lab.ask(node, "status")["addresses"].clone();
    let before = [2, 3].map(addresses_of);
    wait_until("all are known", || lab.member(1, "h3")["reachable"] == true);

    assert!(fail(&mut lab.command(1, "tunhop rotate --without h4"), 1).contains("nothing has changed"));
    assert!(fail(&mut lab.command(1, "tunhop rotate --without h1"), 1).contains("no other member"));
    assert_eq!(states(&lab.ask(1, "rotate --dry-run"))["h3"], "online");
    let rotated = lab.ask(1, "rotate --without h3");
    assert_eq!(rotated["generation"], 1);
    assert_eq!(states(&rotated), [("h1", "moved"), ("h2", "moved"), ("h3", "excluded")].into());
    third.wait_for_log(LEFT_OUT);
    third.stop(SIGTERM);
    third = start(3, "old.secret");
    third.wait_for_log(LEFT_OUT);
    for command in ["tunhop rotate", "tunhop invite zoe", "tunhop revoke h2"] {
        assert!(fail(&mut lab.command(3, command), 1).contains("was left out of a rotation"), "{command}");
    }
    assert!(!lab.sh(2, "tunhop set firewall.allow=any 2>&1").contains("next start"));

    second.stop(SIGTERM);
    lab.sh(1, "cmp h1/mesh.secret h2/mesh.secret; ! cmp -s h1/mesh.secret old.secret");
    let second = start(2, "old.secret");
    second.wait_for_log("has a secret from before a rotation");
    assert_eq!(addresses_of(2), before[0]);
    wait_until("h2 is back", || lab.member(1, "h2")["reachable"] == true);
    wait_until("h3 has knocked in vain", || lab.drops(2, "stranger") > 5);
    assert_eq!(lab.member(1, "h3"), Value::Null);
    let new_secret = lab.sh(1, "cat h1/mesh.secret");
    assert!(!second.log().contains(new_secret.trim()));

    third.stop(SIGTERM);
    let _third = start(3, "h1/mesh.secret");
    assert_eq!(addresses_of(3), before[1]);
    wait_until("the new secret has let h3 in", || lab.member(1, "h3")["reachable"] == true);
    assert_eq!(states(&lab.ask(2, "rotate"))["h1"], "moved");
}

fn a_member_catches_up_on_a_lan_over_tcp_and_with_an_unused_invitation() {
    require(&["ping", "nft"]);
    let lab = Lab::of_links(4, &[(1, 2), (1, 3), (1, 4)], "");
    let _holder = lab.agent(1, "tunhop up --set discovery.lan=yes --set peers=");
    let by_beacon = lab.enlist(1, 2, "lan", "--peer 127.0.0.1:9");
    let by_tcp = lab.enlist(1, 3, "tcp", &format!("--peer {}", lab.address(1, 3)));
    lab.sh(1, &format!("tunhop invite box --peer {} > box.invitation", lab.address(1, 4)));
    lab.filter(3, "output", "meta l4proto udp drop");
    lab.enlist(1, 4, "guest", "--expires 1d");
    lab.sh(1, "tunhop invite guest --renew --expires 2d > early.renewal");
    for _ in 0..2 {
        assert!(lab.sh(1, "tunhop rotate 2>&1").contains("no other member is online"));
    }
    lab.sh(1, "tunhop invite guest --renew --expires 3d > late.renewal");
    let renew = |file: &str| format!("tunhop join --state-dir guest < {file}.renewal");
    assert!(fail(&mut lab.command(4, &renew("late")), 1).contains("has missed a rotation"));
    let mut guest = lab.agent(4, &format!("{} --peer {}", from_state("guest"), lab.address(1, 4)));
    guest.wait_for_log(MOVED);
    guest.stop(SIGTERM);
    assert!(fail(&mut lab.command(4, &renew("early")), 1).contains("signed before a rotation"));
    lab.sh(4, &renew("late"));

    let _lan = lab.agent(2, "TUNHOP_CONFIG= tunhop up --state-dir lan");
    let _tcp = lab.agent(3, &from_state("tcp"));
    lab.wait_for_ping(1, &by_beacon);
    lab.wait_for_ping(1, &by_tcp);

    let in_container = format!("TUNHOP_INVITATION=$(cat box.invitation) {}", from_state("box"));
    let mut first_run = lab.agent(4, &in_container);
    first_run.wait_for_log(MOVED);
    lab.wait_for_ping(4, "10.44.0.1");
    first_run.stop(SIGTERM);
    let second_run = lab.agent(4, &in_container);
    lab.wait_for_ping(4, "10.44.0.1");
    assert!(!second_run.log().contains(MOVED), "the first run has stored its new keys");

    assert_eq!(lab.sh(4, "ls box | grep -c '^rotation'").trim(), "1");

    lab.sh(1, "tunhop revoke box");
    second_run.wait_for_log("this node has been revoked");
}

fn a_rotation_can_be_signed_with_no_node_that_holds_the_secret() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    lab.sh(1, "mkdir vault; tunhop secret -o vault/old");
    let names = [(1, "ann"), (2, "bob"), (3, "eve")];
    let addresses = names.map(|(node, name)| {
        let peer = if node == 2 { String::new() } else { format!("--peer {}", lab.address(2, node)) };
        lab.enlist(1, node, name, &format!("--secret-file vault/old {peer}"))
    });
    let [_ann, bob, eve] = names.map(|(node, name)| lab.agent(node, &from_state(name)));
    lab.wait_for_ping(1, &addresses[2]);

    assert!(fail(&mut lab.command(1, "tunhop rotate"), 1).contains("--secret-file"));
    assert!(fail(&mut lab.command(1, "tunhop rotate --secret-file vault/old"), 2).contains("--output"));
    assert!(
        fail(&mut lab.command(1, "tunhop rotate --secret-file vault/old -o vault/old"), 1)
            .contains("new file")
    );
    lab.sh(1, "tunhop rotate --secret-file vault/old -o vault/new --without eve > rotation");
    let refusal = |script: &str, code| fail(&mut lab.command(1, script), code);
    assert!(refusal("echo hello | tunhop rotate --apply", 2).contains("not a rotation"));
    assert!(refusal("head -n 2 rotation | tunhop rotate --apply", 1).contains("cut short"));
    assert!(refusal("tunhop rotate --apply < rotation", 1).contains("leaves out eve"));
    assert!(refusal("tunhop rotate --apply --without eve --without bob < rotation", 1).contains("keeps bob"));

    lab.sh(1, "tunhop invite unused --secret-file vault/old");
    lab.sh(1, "tunhop rotate --secret-file vault/old -o vault/other > outdated");
    lab.sh(1, "tunhop revoke unused --secret-file vault/old | tunhop revoke --apply");
    assert!(refusal("tunhop rotate --apply < outdated", 1).contains("keeps unused"));

    lab.sh(1, "fold -w 50 rotation | sed 's/^/> /' | tunhop rotate --apply --without eve");
    bob.wait_for_log(MOVED);
    eve.wait_for_log(LEFT_OUT);
    assert!(lab.pings(1, &addresses[1]));
    assert!(!lab.pings(1, &addresses[2]));
    assert!(refusal("tunhop rotate --apply < rotation", 1).contains("applied already"));

    assert!(
        refusal("tunhop revoke bob --secret-file vault/old | tunhop revoke --apply", 1)
            .contains("not signed")
    );
    assert!(lab.sh(1, "tunhop invite late --secret-file vault/old 2>&1").contains("has been rotated"));
    lab.sh(1, "tunhop revoke bob --secret-file vault/new | tunhop revoke --apply");
    bob.wait_for_log("this node has been revoked");
}

fn a_revocation_that_a_rotation_has_overlooked_is_reported() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let mut first = lab.agent(1, "tunhop up");
    let key = lab.ask(1, "invite bob")["key"].as_str().unwrap().to_owned();
    let mut second = lab.agent(2, "tunhop up");
    wait_until("n2 is known", || lab.member(1, "n2")["reachable"] == true);
    second.stop(SIGTERM);
    lab.sh(1, "tunhop rotate");
    first.stop(SIGTERM);

    let second = lab.agent(2, "tunhop up");
    lab.sh(2, &format!("tunhop revoke {key}"));
    let _first = lab.agent(1, "tunhop up");
    second.wait_for_log("bob was revoked, but a rotation has kept it");
    let doctor = || lab.sh(2, "tunhop doctor 2>&1 || true");
    assert!(doctor().contains("tunhop revoke bob"), "{}", doctor());
    lab.sh(2, "tunhop revoke bob");
    assert!(!doctor().contains("tunhop revoke bob"), "{}", doctor());
}

fn a_rotation_that_cannot_be_stored_changes_nothing() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    lab.sh(1, "TUNHOP_CONFIG= tunhop init --state-dir other");
    let other_secret = lab.sh(1, "cat other/mesh.secret");
    let first = lab.agent(1, "tunhop up --state-dir other");
    let _second = lab.agent(2, "tunhop up");
    lab.wait_for_ping(1, "10.44.0.2");

    assert!(fail(&mut lab.command(1, "tunhop rotate"), 1).contains("nothing has changed"));
    assert!(!first.log().contains(MOVED));

    // A member that cannot store its new keys follows all the same, and says so.
    lab.sh(2, "tunhop rotate");
    first.wait_for_log("it is in force, and will be written when that is possible");
    assert!(lab.pings(1, "10.44.0.2"));
    assert_eq!(lab.sh(1, "cat other/mesh.secret"), other_secret);
}
