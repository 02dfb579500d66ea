//! Tests of loading a node's settings from files, variables and flags.

use std::path::Path;

use super::settings::Loaded;
use super::*;
use crate::testing::secret;

/// A valid file, which the tests vary.
const CLEAN: &str = "# Büro\nname: alice\nsecret_file: mesh.secret\naddresses: [10.44.0.1/24]\npeers: [vps.example.org:6980]\ntun:\n  offload: false\n";

/// Loads `file` as node.yaml in `folder`, beside a mesh.secret. `flags` are keys and values for `--set`.
fn load_with(
    folder: &Path,
    file: &[u8],
    variables: &[(&str, &str)],
    flags: &[(&str, &str)],
) -> Result<Loaded, ConfigError> {
    std::fs::write(folder.join("node.yaml"), file).unwrap();
    if !folder.join("mesh.secret").exists() {
        std::fs::write(folder.join("mesh.secret"), &*secret().to_text()).unwrap();
    }
    Settings::load(&Sources {
        file: Some(folder.join("node.yaml")),
        remembered: Some(remembered::Remembered::default()),
        variables: variables.iter().map(|&(name, value)| (name.into(), value.into())).collect(),
        flags: flags
            .iter()
            .map(|&(key, value)| Flag { name: "--set".into(), key: key.into(), value: value.into() })
            .collect(),
    })
}

/// Returns the message with which `file` is refused, without the folder's name.
fn fault(file: impl AsRef<[u8]>) -> String {
    let folder = tempfile::tempdir().unwrap();
    let error = load_with(folder.path(), file.as_ref(), &[], &[]).err().expect("the file was accepted");
    error.to_string().replace(&format!("{}/", folder.path().display()), "")
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let load = |file: &[u8]| load_with(folder.path(), file, &[], &[]).unwrap().settings;
    let clean = load(CLEAN.as_bytes());
    assert_eq!(clean.name.as_str(), "alice");
    assert_eq!(clean.secret, Some(secret()));
    assert_eq!(clean.peers[0].port, 6980);

    let marked = format!("\u{feff}{CLEAN}");
    for variant in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        encoding_rs::WINDOWS_1252.encode(&CLEAN.replace("Büro", "Büro – “neu”")).0.into_owned(),
        CLEAN.replace(['[', ']'], "").into_bytes(),
        CLEAN.replace(":6980", "").into_bytes(),
        CLEAN.replace("false", "No").into_bytes(),
        format!("---\n{CLEAN}routing:\n").into_bytes(),
    ] {
        assert_eq!(load(&variant), clean, "{}", String::from_utf8_lossy(&variant));
    }
    let padded = format!("\u{feff}# home\r\n{} \r\n", *secret().to_text());
    for secret_file in [padded.clone().into_bytes(), utf16(&padded, u16::to_le_bytes)] {
        std::fs::write(folder.path().join("mesh.secret"), secret_file).unwrap();
        assert_eq!(load(CLEAN.as_bytes()), clean);
    }
}

#[test]
fn a_fault_gets_its_file_its_line_and_a_remedy() {
    for (file, place, remedy) in [
        ("name: a\npeer: b\n", "node.yaml:2:", "did you mean `peers`"),
        ("name: a\ntun:\n  enabled: true\n  ofload: true\n", "node.yaml:4:", "did you mean `offload`"),
        ("willingness: 3\n", "node.yaml:1:", "under `routing:`"),
        ("tun:\n\tname: a\n", "node.yaml:2:", "needs spaces"),
        ("\ntun: false\n", "node.yaml:2:", "is a section"),
        ("peers:\n  - a\n  - b:99999\n", "node.yaml:3:", "port from 1 to 65535"),
        ("peers: [10.1.2]\n", "node.yaml:1:", "192.0.2.1:6980"),
        ("name: a\naddresses: 10.44.0.300/24\n", "node.yaml:2:", "such as 10.44.0.1/24"),
        ("addresses: [10.44.0.1/32]\n", "node.yaml:1:", "other members"),
        ("routing:\n\n  willingness: 9\n", "node.yaml:3:", "from 0 to 7"),
        (
            "routing:\n  hello_interval: 5s\n  neighb_hold_time: 4s\n",
            "node.yaml:3:",
            "longer than its interval",
        ),
        (
            "forwards:\n  - {listen: 80, to: a:1}\n  - {listen: 81, too: b}\n",
            "node.yaml:3:",
            "`listen`, `to` and `protocol`",
        ),
        ("forwards: {listen: 80, to: bob}\n", "node.yaml:1:", "a host and a port"),
        (
            "firewall:\n  allow:\n    - {from: a}\n    - {from: b, port: }\n",
            "node.yaml:4:",
            "`port` needs a value",
        ),
        ("firewall:\n  allow: [{from: a, port: 9-8}]\n", "node.yaml:2:", "6000-6010/udp"),
        ("firewall:\n  allow: [{from: a, group: b}]\n", "node.yaml:2:", "not both"),
        ("firewall:\n  deny: [a]\n", "node.yaml:2:", "unknown key"),
        ("expose: [22/sctp]\n", "node.yaml:1:", "tcp or udp"),
        ("tun: {enabled: false}\nannounce: {via: kernel}\n", "node.yaml:2:", "needs a TUN"),
        ("routing:\n  timers: fast\n", "node.yaml:2:", "adaptive or rfc"),
        ("name: a\nlisten: [::]:6980\n", "node.yaml:2:", "in quotes"),
        ("state_dir: \"C:\\Users\\mesh\"\n", "node.yaml:1:", "in single quotes"),
        ("name: a\npeers: b\nname: c\n", "node.yaml:3:", "set twice"),
        ("name: \"a\\e[2J\"\n", "node.yaml:1:", "a\\u{1b}[2J"),
        ("\nsecret_file: nowhere\n", "node.yaml:2:", "tunhop secret"),
        (&"[".repeat(500_000), "node.yaml:1:", "nested"),
        (&"#".repeat(2 << 20), "cannot read node.yaml", "limit"),
    ] {
        let message = fault(file);
        assert!(message.starts_with(place), "{message}");
        assert!(message.contains(remedy), "{message}");
    }
    assert!(fault(b"state_dir: B\xfcro\n").contains("save the file as UTF-8"));
}

#[test]
fn a_bad_port_gets_an_example_that_suits_its_key() {
    for file in ["forwards: 8080=bob:99999", "forwards: 8080=bob", "announce: {health_check: example.org}"] {
        let message = fault(file);
        assert!(message.contains("such as bob:80, example.org:443"), "{message}");
        assert!(!message.contains("6980"), "{message}");
    }
    assert!(fault("peers: bob:99999").contains("such as vps.example.org:6980"));
}

#[test]
fn an_inherited_value_counts_only_where_the_user_gave_none() {
    let flag = Flag { name: "--name".into(), key: "name".into(), value: "alice".into() };
    let sources = Sources { flags: vec![flag], ..Sources::default() };
    let mut keys = keys::Keys::new(&sources, "nothing").unwrap();
    keys.inherit([("name".into(), "bob".into()), ("peers".into(), "carol".into())]);
    assert!(!keys.is_inherited("name"));
    assert!(!keys.is_inherited("listen"));
    assert!(keys.is_inherited("peers"));
    assert_eq!(keys.fault("peers", "is bad").to_string(), "the invitation: peers: is bad");
}

#[test]
fn a_secret_in_the_wrong_place_is_not_repeated() {
    let text = secret().to_text();
    for template in ["$", "secret: $", "secret_file: $", "peers: [$]", "$: 1", "$: 1\n$: 2"] {
        assert!(!fault(template.replace('$', &text)).contains(&text[10..30]), "{template}");
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let variables = [
        ("TUNHOP_NAME", "bob"),
        ("TUNHOP_PEERS", "a, [::1]:7 fd00::2"),
        ("TUNHOP_TUN_OFFLOAD", ""),
        ("TUNHOP_LISTNE", "1"),
    ];
    let loaded = load_with(folder.path(), CLEAN.as_bytes(), &variables, &[("name", "carol")]).unwrap();
    assert_eq!(loaded.in_force["name"], "carol");
    assert_eq!(loaded.in_force["peers"], serde_json::json!(["a:6980", "[::1]:7", "[fd00::2]:6980"]));
    assert_eq!(loaded.in_force["tun"]["offload"], false);
    assert!(loaded.warnings[0].contains("did you mean TUNHOP_LISTEN"));
    let error = load_with(folder.path(), b"", &[("TUNHOP_THREADS", "0")], &[]).err().unwrap();
    assert!(error.to_string().starts_with("TUNHOP_THREADS: threads: must be"));
}

#[test]
fn the_settings_in_force_read_back_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let file = CLEAN.replace("alice", "1e3")
        + "forwards: {listen: 8080, to: bob:80}\n\
           expose: 22\n\
           firewall: {allow: [{from: [a, 'group:b'], port: [22, 5-9/udp], to: self}, c=icmp@10.0.0.0/8]}\n\
           routing: {hello_interval: 250ms}\n\
           announce: {prefixes: [192.168.1.7/24, '::/0']}\n";
    let loaded = load_with(folder.path(), file.as_bytes(), &[], &[]).unwrap();
    assert_eq!(loaded.settings.name.as_str(), "1e3");
    assert_eq!(loaded.settings.announce.prefixes[0].to_string(), "192.168.1.0/24");

    let reloaded = load_with(folder.path(), to_yaml(&loaded.in_force).as_bytes(), &[], &[]).unwrap();
    assert_eq!(reloaded.settings, loaded.settings);
}

#[test]
fn the_examples_load_and_the_reference_has_every_key_at_its_default() {
    let folder = tempfile::tempdir().unwrap();
    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
    let load = |path: &Path| {
        load_with(folder.path(), &std::fs::read(path).unwrap(), &[], &[])
            .unwrap_or_else(|error| panic!("{path:?}: {error}"))
    };
    let loaded: Vec<_> = std::fs::read_dir(&examples)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_file())
        .map(|path| load(&path))
        .collect();
    assert!(loaded.len() >= 3);

    let reference = examples.join("reference.yaml");
    let defaults = load_with(folder.path(), b"", &[], &[]).unwrap();
    assert_eq!(load(&reference).settings, defaults.settings);
    let text = std::fs::read_to_string(reference).unwrap();
    let in_force = to_yaml(&defaults.in_force);
    let lines = in_force.lines().map(str::trim).filter(|line| !line.starts_with('-'));
    for (key, _) in lines.filter_map(|line| line.split_once(':')) {
        assert!(text.contains(&format!("{key}:")), "reference.yaml lacks {key}");
    }
}

#[test]
fn what_a_web_page_does_to_a_file_is_undone_or_named_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let load = |file: &str| load_with(folder.path(), file.as_bytes(), &[], &[]).unwrap().settings;
    let brackets = format!("{CLEAN}http_hosts: ['{0}'] # {0}\n", "[".repeat(40));
    assert_eq!(load(&brackets).http_hosts, ["[".repeat(40)]);
    for pasted in [CLEAN.replace(' ', "\u{a0}"), format!("```yaml\n{CLEAN}```\n")] {
        assert_eq!(load(&pasted), load(CLEAN), "{pasted}");
    }
    assert!(
        fault("Try this:\n```\nname: a\n```\n").starts_with("node.yaml:2: this line is a Markdown fence")
    );
    assert!(fault("name: a\n\n---\nname: b\n").starts_with("node.yaml:3: the settings end here"));

    let scenario = folder.path().join("empty.yaml");
    std::fs::write(&scenario, "# nodes: 5\n").unwrap();
    assert!(
        scenario::load(scenario.to_str().unwrap(), Vec::new())
            .err()
            .unwrap()
            .to_string()
            .contains("is empty")
    );
}
