//! The secrets, configurations, state folders and invitations of a release open whole.
//!
//! [`write`] has a release make a small mesh and leave these files behind:
//!
//! | Files | Member |
//! |---|---|
//! | mesh.secret, holder/ | Holds the secret, has had to move its automatic address, and remembers where bob was |
//! | bob/ | Has joined, with a group and a grant |
//! | mallory/ | Has joined, and was revoked while it was away |
//! | carol.invitation | Has not joined yet |
//! | dave/, dave.invitation | Has not joined yet, and was invited by a key of its own |
//! | answers.json | What the release printed for each line of inputs/commands.txt |
//! | running.json | What the running holder told of itself and its members |

use std::path::Path;

use nix::sys::signal::SIGTERM;
use serde_json::{Map, Value, json};
use tempfile::TempDir;

use super::program::{Program, Release, ReleaseTest};
use crate::support::*;

pub const TESTS: &[ReleaseTest] = &[
    ("fixtures::files_are_read_as_the_release_read_them", |release| {
        assert_same_answers(release, &release.written())
    }),
    ("fixtures::a_mesh_runs_from_its_state_folders", |release| assert_mesh_runs(&release.written())),
    ("what_it_stores_today_opens", what_it_stores_today_opens),
];

const ANSWERS: &str = "answers.json";
const RUNNING: &str = "running.json";
/// The holder runs on n1, and each other member in its turn on n2.
const HOLDER: &str = "TUNHOP_CONFIG= tunhop up --name holder --secret-file mesh.secret --state-dir holder \
                      --set discovery.lan=no";
/// Unlike [`from_state`], this lets bob publish its endpoints, for the holder to remember.
const BOB: &str = "TUNHOP_CONFIG= tunhop up --state-dir bob --set discovery.lan=no";
const HOLDER_ENDPOINT: &str = "198.18.0.2";

fn what_it_stores_today_opens(release: Release) {
    let folder = write(release);
    assert_same_answers(release, folder.path());
    assert_mesh_runs(folder.path());
}

/// Has the release write its files into a new folder.
pub fn write(release: Release) -> TempDir {
    require(&["ping"]);
    let old = release.program();
    let lab = Lab::named().run_by(&old.0);
    lab.run("up chain:2 --no-start");
    lab.sh(1, "tunhop secret -o mesh.secret");
    let mut holder = lab.agent(1, HOLDER);
    force_address_move(&lab, &holder);

    let peer = format!("--peer {HOLDER_ENDPOINT}");
    let bob_address = lab.enlist(1, 2, "bob", &format!("{peer} --group ops --announce 192.0.2.0/24"));
    lab.enlist(1, 2, "mallory", &peer);
    lab.sh(1, "tunhop revoke mallory");
    lab.sh(1, &format!("tunhop invite carol {peer} --group eu > carol.invitation"));
    lab.sh(1, &format!("tunhop invite dave {peer} --key $(tunhop key --state-dir dave) > dave.invitation"));
    let mut bob = lab.agent(2, BOB);
    lab.wait_for_ping(1, &bob_address);
    wait_until("the holder has stored where bob is", || {
        lab.works(1, &format!("grep -qF '\"{bob_address}\"' holder/members.json"))
    });
    let running = describe_holder(&lab);
    assert!(holder.stop(SIGTERM).success());
    assert!(bob.stop(SIGTERM).success());

    let folder = tempfile::tempdir().unwrap();
    let files = "mesh.secret holder bob mallory dave carol.invitation dave.invitation";
    lab.sh(1, &format!("ls holder/moves.*; cp -r {files} '{}'", folder.path().display()));
    write_json(&folder.path().join(RUNNING), &running);
    write_json(&folder.path().join(ANSWERS), &answers(release, folder.path(), &old));
    folder
}

/// Starts a node that is configured with the holder's automatic address, and so wins it.
fn force_address_move(lab: &Lab, holder: &Background) {
    let address = lab.ask(1, "status")["addresses"][0].to_string();
    let flags =
        format!("--name winner --secret-file mesh.secret --address {address} --peer {HOLDER_ENDPOINT}");
    let mut winner = lab.agent(2, &format!("{} {flags}", from_state("winner")));
    holder.wait_for_log("holder is now");
    assert!(winner.stop(SIGTERM).success());
}

/// What the running holder must know from its state folder: its addresses, and whom it invited and revoked.
fn describe_holder(lab: &Lab) -> Value {
    let mut members = Map::new();
    for name in ["bob", "mallory", "carol", "dave"] {
        let member = lab.member(1, name);
        let fields = ["addresses", "groups", "grants", "invited", "revoked"];
        members.insert(name.into(), fields.iter().map(|&field| (field, member[field].clone())).collect());
    }
    json!({"addresses": lab.ask(1, "status")["addresses"], "members": members})
}

fn assert_mesh_runs(written: &Path) {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    copy_files(written, lab.folder.path());
    let expected = read_json(&written.join(RUNNING));
    let address_of = |member: &Value| member["addresses"][0].as_str().unwrap().replace("/16", "");

    let _holder = lab.agent(1, HOLDER);
    assert_eq!(describe_holder(&lab), expected);

    // bob dials nobody, so the link shows that the holder has read where bob was.
    lab.sh(2, "rm -f bob/members.json");
    let mut bob = lab.agent(2, &format!("{BOB} --peer '' --announce 192.0.2.0/24"));
    lab.wait_for_ping(1, &address_of(&expected["members"]["bob"]));
    wait_until("bob's grant counts", || lab.sh(1, "tunhop routes").contains("192.0.2.0/24"));
    assert!(bob.stop(SIGTERM).success());

    for name in ["carol", "dave"] {
        lab.sh(2, &format!("tunhop join --state-dir {name} < {name}.invitation"));
        let mut member = lab.agent(2, &from_state(name));
        lab.wait_for_ping(1, &address_of(&expected["members"][name]));
        assert!(member.stop(SIGTERM).success());
    }

    let mallory = lab.agent(2, &from_state("mallory"));
    mallory.wait_for_log("this node has been revoked");
    assert!(!lab.pings(2, &address_of(&expected)));
}

fn assert_same_answers(release: Release, written: &Path) {
    let released = read_json(&written.join(ANSWERS));
    let current = answers(release, written, &Program::current());
    for (command, answer) in released.as_object().unwrap() {
        assert_includes(&current[command], answer, &format!("the output of `{command}` at "));
    }
}

/// What `program` prints for each of the release's commands, in a copy of the release's files.
fn answers(release: Release, written: &Path, program: &Program) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path().canonicalize().unwrap();
    copy_files(&release.inputs(), &here);
    copy_files(written, &here);

    let commands = std::fs::read_to_string(here.join("commands.txt")).unwrap();
    let mut answers = Map::new();
    for command in commands.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let mut script = shell_with(&program.0, command);
        script.env("HOST_FLAGS", "--name host --state-dir state --socket control.sock --set threads=1");
        let output = succeed(script.current_dir(&here)).replace(here.to_str().unwrap(), "$PWD");
        answers.insert(command.into(), serde_json::from_str(&output).unwrap());
    }
    answers.into()
}

/// Asserts that two values are equal, except that `current` may have more fields.
fn assert_includes(current: &Value, released: &Value, path: &str) {
    match (current, released) {
        (Value::Object(current), Value::Object(released)) => {
            for (name, field) in released {
                let path = format!("{path}.{name}");
                assert_includes(current.get(name).unwrap_or_else(|| panic!("{path} is gone")), field, &path);
            }
        }
        (Value::Array(current), Value::Array(released)) if current.len() == released.len() => {
            for (index, item) in released.iter().enumerate() {
                assert_includes(&current[index], item, &format!("{path}[{index}]"));
            }
        }
        _ => assert_eq!(current, released, "{path} has changed"),
    }
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn write_json(path: &Path, value: &Value) {
    std::fs::write(path, format!("{value:#}\n")).unwrap();
}
