//! Inviting and revoking with no node running.

use serde_json::{Value, json};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_mesh_in_which_no_node_holds_the_secret_admits_and_revokes,
        a_key_can_be_revoked_where_its_invitation_is_unknown,
        invitations_that_are_made_at_once_get_distinct_addresses_in_one_subnet,
        a_stopped_node_knows_what_was_signed_in_its_state_folder,
        the_default_subnet_is_pointed_out_the_first_time,
        an_address_outside_the_subnet_is_warned_of,
        bad_revocations_do_not_hold_up_the_others,
        a_node_that_cannot_pass_a_revocation_on_says_so,
        what_cannot_be_written_down_or_is_no_revocation_is_refused,
    ]
}

const OFFLINE: &str = "--secret-file vault/mesh.secret";

/// Returns a lab with a secret of its own in a folder that no node reads.
fn lab_with_vault(topology: &str) -> Lab {
    let lab = Lab::up(&format!("{topology} --no-start"));
    lab.sh(1, "mkdir vault; tunhop secret -o vault/mesh.secret");
    lab
}

fn a_mesh_in_which_no_node_holds_the_secret_admits_and_revokes() {
    require(&["ping"]);
    let lab = lab_with_vault("chain:3");
    let flags = format!("{OFFLINE} --set routing.mode=fisheye");
    let ann = lab.enlist(1, 1, "ann", &flags);
    let bob = lab.enlist(1, 2, "bob", &format!("{flags} --peer {}", lab.address(1, 2)));
    let eve = lab.enlist(1, 3, "eve", &format!("{flags} --peer {}", lab.address(2, 3)));
    let agents = [(1, "ann"), (2, "bob"), (3, "eve")].map(|(node, name)| lab.agent(node, &from_state(name)));
    lab.wait_for_ping(3, &ann);
    lab.wait_for_ping(3, lab.member(3, "ann")["addresses"][1].as_str().unwrap().split('/').next().unwrap());
    assert_eq!(lab.ask(3, "status")["mode"], "fisheye");
    assert!(fail(&mut lab.command(1, "tunhop revoke eve"), 1).contains("--secret-file"));
    assert!(
        fail(&mut lab.command(1, &format!("tunhop invite Eve {OFFLINE}")), 1).contains("already a member")
    );
    assert!(
        fail(&mut lab.command(1, &format!("tunhop invite Eve {OFFLINE}")), 1)
            .contains("Eve --secret-file FILE`")
    );

    lab.sh(1, &format!("tunhop revoke eve {OFFLINE} > eve.revoked"));
    lab.wait_for_ping(1, &eve);
    let mailed = "fold -w 50 eve.revoked | sed 's/^/> /; s/$/\\r/'";
    assert!(lab.sh(1, &format!("{mailed} | tunhop revoke --apply")).starts_with("eve is revoked"));
    agents[2].wait_for_log("this node has been revoked");
    assert!(!lab.pings(2, &eve));
    lab.wait_for_ping(1, &bob);

    // A revocation that was lost can be printed again, and the name is free.
    lab.sh(1, &format!("tunhop revoke eve {OFFLINE} | cmp - eve.revoked; tunhop invite eve {OFFLINE}"));
}

fn a_key_can_be_revoked_where_its_invitation_is_unknown() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let _holder = lab.agent(1, "tunhop up");
    let address = lab.enlist(1, 2, "bob", "--peer 198.18.0.2");
    let bob = lab.agent(2, &from_state("bob"));
    lab.wait_for_ping(1, &address);
    let key_of = |name| lab.member(1, name)["key"].as_str().unwrap().to_owned();
    assert!(
        fail(&mut lab.command(1, &format!("tunhop revoke {}", key_of("n1"))), 1)
            .contains("cannot be revoked")
    );

    lab.sh(1, r#"mkdir vault; cp "$(dirname "$TUNHOP_CONFIG")/../mesh.secret" vault"#);
    assert!(
        fail(&mut lab.command(1, &format!("tunhop revoke bob {OFFLINE}")), 1).contains("the member's key")
    );
    let of_holder = format!("tunhop revoke {} {OFFLINE} | tunhop revoke --apply", key_of("n1"));
    assert!(fail(&mut lab.command(1, &of_holder), 1).contains("cannot be revoked"));
    let unused = lab.ask(1, &format!("invite unused {OFFLINE}"));
    let revoked = lab.ask(1, &format!("revoke --key {}", unused["key"].as_str().unwrap()));
    assert_eq!(revoked[0]["key"], unused["key"]);
    assert_eq!(revoked[0]["revoked"], true);

    lab.sh(1, &format!("tunhop revoke {} {OFFLINE} | tunhop revoke --apply", key_of("bob")));
    bob.wait_for_log("this node has been revoked");
    assert_eq!(lab.member(1, "bob")["revoked"], true);
}

fn invitations_that_are_made_at_once_get_distinct_addresses_in_one_subnet() {
    let folder = tempfile::tempdir().unwrap();
    let invite = "tunhop invite --json --secret-file mesh.secret";
    let script = format!(
        "tunhop secret -o mesh.secret >&2; {invite} first --subnet 10.77.0.0/24
        for number in $(seq 15); do {invite} n$number > $number.json & done; wait; cat *.json"
    );
    let output = succeed(shell(&script).current_dir(&folder));
    let invited = serde_json::Deserializer::from_str(&output).into_iter::<Value>().map(Result::unwrap);
    let addresses =
        std::collections::BTreeSet::from_iter(invited.map(|member| member["addresses"][0].to_string()));
    assert_eq!(addresses.len(), 16);
    assert!(addresses.iter().all(|address| address.contains("10.77.0.")), "{addresses:?}");
}

fn a_stopped_node_knows_what_was_signed_in_its_state_folder() {
    require_root();
    let lab = Lab::up("chain:1 --no-start");
    let offline = "--secret-file holder/mesh.secret";
    lab.sh(1, "TUNHOP_CONFIG= tunhop init --state-dir holder --subnet 10.77.0.0/16");
    let bob = lab.ask(1, &format!("invite bob {offline}"));
    assert!(bob["addresses"][0].as_str().unwrap().starts_with("10.77."), "{bob}");
    assert_eq!(bob["warnings"], json!([]));
    lab.sh(1, &format!("tunhop invite eve {offline}; tunhop revoke eve {offline}"));

    let _holder = lab.agent(1, &from_state("holder"));
    assert_eq!(lab.member(1, "bob")["addresses"], bob["addresses"]);
    assert_eq!(lab.member(1, "eve")["revoked"], true);
    assert!(
        fail(&mut lab.command(1, &format!("tunhop invite ann {offline}")), 1).contains("a node is running")
    );
}

fn the_default_subnet_is_pointed_out_the_first_time() {
    let folder = tempfile::tempdir().unwrap();
    let run = |script: &str| succeed(shell(script).current_dir(&folder));
    run("tunhop secret -o mesh.secret");
    let notes = |name| run(&format!("tunhop invite {name} --secret-file mesh.secret 2>&1"));
    assert_eq!(["ann", "bob"].map(|name| notes(name).contains("give --subnet")), [true, false]);
}

fn bad_revocations_do_not_hold_up_the_others() {
    require_root();
    let lab = lab_with_vault("chain:1");
    lab.enlist(1, 1, "ann", OFFLINE);
    let _ann = lab.agent(1, &from_state("ann"));
    let revocations_of = |names: &str, secret: &str| {
        let commands = format!("tunhop invite $name {secret} > /dev/null; tunhop revoke $name {secret}");
        lab.sh(1, &format!("for name in {names}; do {commands}; done >> revoked"));
    };
    lab.sh(1, "tunhop secret -o other.secret");
    revocations_of("a b", OFFLINE);
    revocations_of("stranger", "--secret-file other.secret");
    lab.sh(1, "head -c 100 revoked > cut; cat cut >> revoked");
    revocations_of("c d e f g h i", OFFLINE);

    let refusal = fail(&mut lab.command(1, "tunhop revoke --apply < revoked"), 1);
    assert!(refusal.contains("9 of 11 revocations are in force. Number 3 is the first"), "{refusal}");
    assert!(refusal.contains("a, b, c, d, e, f, g, h, i are revoked"), "{refusal}");
    for name in "a b c d e f g h i".split(' ') {
        assert_eq!(lab.member(1, name)["revoked"], true);
    }
}

fn a_node_that_cannot_pass_a_revocation_on_says_so() {
    require_root();
    let lab = lab_with_vault("chain:1");
    lab.enlist(1, 1, "ann", OFFLINE);
    let _ann = lab.agent(1, &from_state("ann"));
    lab.sh(1, &format!("tunhop invite eve {OFFLINE}; tunhop invite mallory {OFFLINE}"));
    let apply = |name| format!("tunhop revoke {name} {OFFLINE} | tunhop revoke --apply");
    assert!(lab.sh(1, &format!("{} 2>&1", apply("eve"))).contains("warning: this node has no neighbour"));
    lab.sh(1, &apply("ann"));
    assert!(fail(&mut lab.command(1, &apply("mallory")), 1).contains("no member listens to it"));
}

fn an_address_outside_the_subnet_is_warned_of() {
    require_root();
    let lab = lab_with_vault("chain:1");
    let _holder = lab.agent(1, "tunhop up");
    for flags in ["", OFFLINE] {
        let notes = |name, address| {
            lab.sh(1, &format!("tunhop invite {name} --address {address} {flags} 2>&1 >/dev/null"))
        };
        assert!(
            notes("far", "192.168.7.7/24")
                .contains("warning: 192.168.7.7/24 is outside the mesh's subnet 10.44.0.0/16")
        );
        assert!(notes("narrow", "10.44.7.7/24").contains("warning: 10.44.7.7/24 has another length"));
        assert!(!notes("near", "10.44.7.8/16").contains("warning"));
    }
}

fn what_cannot_be_written_down_or_is_no_revocation_is_refused() {
    require_root();
    let lab = lab_with_vault("chain:1");
    let _node = lab.agent(1, "tunhop up");
    let from_a_pipe = "cat vault/mesh.secret | tunhop invite bob --secret-file /proc/self/fd/0";
    assert!(fail(&mut lab.command(1, &format!("{from_a_pipe} > line")), 1).contains("--ledger"));
    assert_eq!(lab.sh(1, "cat line"), "");
    lab.sh(1, &format!("{from_a_pipe} --ledger vault; tunhop revoke bob {OFFLINE} > bob.revoked"));

    let refusal =
        |input: &str, code| fail(&mut lab.command(1, &format!("{input} | tunhop revoke --apply")), code);
    assert!(refusal("cat bob.revoked", 1).contains("not signed for this mesh"));
    assert!(refusal("cut -c-150 bob.revoked", 2).contains("cut short"));
    assert!(refusal("true", 2).contains("not a revocation"));
    assert!(refusal("cat /dev/zero", 2).contains("is it the right file"));
    assert!(fail(&mut lab.command(1, "tunhop revoke --apply bob.revoked"), 2).contains("--apply < FILE"));
    assert!(
        fail(&mut lab.command(1, "tunhop secret -o nowhere/mesh.secret"), 1).contains("in a folder that")
    );
    let unknown_key = format!("tunhop invite ann {OFFLINE} --set threads=2");
    assert!(fail(&mut lab.command(1, &unknown_key), 2).contains("cannot carry `threads`"));
}
