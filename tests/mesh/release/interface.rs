//! Every command, flag, variable, JSON field, metric and HTTP route of a release is still there.
//!
//! An [`Interface`] is observed from outside a binary, as one line for each such name. A later binary may add
//! lines, and must keep all the earlier ones. stored.rs checks the keys of the configuration and their
//! values.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use super::program::{Program, Release, ReleaseTest};
use crate::support::*;

pub const TESTS: &[ReleaseTest] = &[
    ("fixtures::the_recorded_interface_is_still_there", the_recorded_interface_is_still_there),
    ("its_interface_is_still_there", its_interface_is_still_there),
    ("its_commands_work_with_a_current_node", its_commands_work_with_a_current_node),
];

pub fn tests() -> Vec<Trial> {
    tests![the_guard_notices_a_lost_field_and_a_changed_type, the_guard_runs_every_command_that_prints_json]
}

const RECORD: &str = "interface.txt";
const SITE: &str = "http://127.0.0.1:6981";
const HTTP_ROUTES: [&str; 4] = ["/", "/map.json", "/metrics", "/healthz"];
/// The fields whose strings come from a fixed set, so that programs compare them.
const ENUMERATED: [&str; 9] =
    [".path", ".transport", ".check", ".level", ".mode", ".type", ".protocol", ".metric", ".backend"];
/// The lab's node that is observed. It uses n1 as its exit, through n2.
const OBSERVED: usize = 3;

/// Each command that prints JSON, with arguments that make it fill its fields. They run in this order.
const JSON_COMMANDS: &[(&str, &str)] = &[
    ("secret", ""),
    ("check", ""),
    ("key", "--state-dir spare"),
    ("init", "--state-dir other"),
    ("set", "gateways.subnets=true"),
    ("exit", ""),
    ("ip", "n1"),
    ("status", ""),
    ("neighbors", ""),
    ("routes", ""),
    ("topology", ""),
    ("ping", "-i 10ms n1"),
    ("trace", "n1"),
    ("doctor", "|| true"),
    ("invite", "erin --group ops --announce 192.0.2.0/24 --peer 198.18.0.2"),
    ("join", "--state-dir frank $(tunhop invite frank --group ops --peer 198.18.0.2)"),
    ("members", ""),
    ("revoke", "erin"),
    ("rotate", ""),
    ("lab status", ""),
    ("lab list", ""),
    ("lab compose", "chain:2"),
    ("sim run", "chain:3 --mode cluster"),
    ("sim run", "chain:3 --mode reactive"),
    ("sim run", "chain:3 --set routing.willingness=0"),
    ("sim study", "flooding --quick --seeds 1"),
];

fn the_recorded_interface_is_still_there(release: Release) {
    let current = Program::current();
    Interface::observe(&current, &current).assert_keeps(&Interface::recorded(release));
}

fn its_interface_is_still_there(release: Release) {
    require_root();
    let old = release.program();
    let current = Program::current();
    let released = Interface::observe(&old, &old);
    released.assert_keeps(&Interface::recorded(release));
    Interface::observe(&current, &current).assert_keeps(&released);
}

fn its_commands_work_with_a_current_node(release: Release) {
    require_root();
    let old = release.program();
    Interface::observe(&old, &Program::current()).assert_keeps(&Interface::recorded(release));
}

fn the_guard_notices_a_lost_field_and_a_changed_type() {
    let current = Program::current();
    let folder = tempfile::tempdir().unwrap();
    let edits = r#"s/"uptime_s"/"uptime"/; s/"mtu": \([0-9]*\)/"mtu": "\1"/"#;
    let script = format!(
        "#!/bin/sh\n[ \"$*\" = 'status --json' ] || exec {current} \"$@\"\n{current} \"$@\" | sed '{edits}'\n"
    );
    succeed(
        shell(r#"printf %s "$SCRIPT" > tunhop; chmod +x tunhop"#).env("SCRIPT", script).current_dir(&folder),
    );

    let broken = Interface::observe(&Program(folder.path().join("tunhop")), &current);
    let recorded = Interface::recorded(Release::all().next().unwrap());
    assert_eq!(broken.lost_from(&recorded), ["json status .mtu: integer", "json status .uptime_s: integer"]);
}

fn the_guard_runs_every_command_that_prints_json() {
    let mut interface = Interface::default();
    interface.add_command(&Program::current(), "tunhop");
    let printing: BTreeSet<_> = interface
        .0
        .iter()
        .filter_map(|line| line.strip_prefix("flag tunhop ")?.strip_suffix(" --json"))
        .collect();
    let run: BTreeSet<_> = JSON_COMMANDS.iter().map(|&(command, _)| command).collect();
    assert_eq!(printing, run, "add the command to JSON_COMMANDS");
}

/// Writes the release's interface into `folder`.
pub fn record(release: Release, folder: &Path) {
    let old = release.program();
    let lines: String = Interface::observe(&old, &old).0.into_iter().map(|line| line + "\n").collect();
    std::fs::write(folder.join(RECORD), lines).unwrap();
}

/// The names that outside programs can depend on, such as `json status .drops.malformed: integer`.
#[derive(Default)]
struct Interface(BTreeSet<String>);

impl Interface {
    fn recorded(release: Release) -> Self {
        let text = std::fs::read_to_string(release.written().join(RECORD)).unwrap();
        Self(text.lines().map(str::to_owned).collect())
    }

    /// Runs the commands of `cli` against a mesh whose agents are `node`.
    fn observe(cli: &Program, node: &Program) -> Self {
        require(&["curl", "ping"]);
        let mut interface = Self::default();
        interface.add_command(cli, "tunhop");

        let lab = Lab::named().run_by(&cli.0);
        // These settings leave as few fields null or empty as they can.
        lab.run("up chain:3 --no-start --set routing.mode=cluster");
        let observed =
            "--exit auto --http 6981 --proxy 1080 --announce 192.168.3.0/24 --set tun.offload=false";
        let _agents = [
            lab.agent(1, &format!("{node} up --announce 0.0.0.0/0 --set announce.via=kernel")),
            lab.agent(2, &format!("{node} up")),
            lab.agent(OBSERVED, &format!("{node} up {observed} --set announce.via=kernel")),
        ];
        wait_until("the mesh is whole", || {
            lab.ask(OBSERVED, "status")["exit"] == "n1" && lab.works(OBSERVED, "tunhop trace n1")
        });
        lab.sh(OBSERVED, "tunhop exec -- ping -c1 -W20 n1");
        lab.sh(OBSERVED, "tunhop capture -w olsr.pcap --duration 200ms");

        interface.add_site(&lab);
        // `lab status` lists only the links that have a fault.
        lab.run("delay n1 n2 1ms");
        interface.add_json_commands(&lab, cli);
        interface
    }

    /// Adds what the help of a command such as `tunhop lab` tells, and that of each command below it.
    fn add_command(&mut self, program: &Program, command: &str) {
        self.0.insert(format!("command {command}"));
        let words = command.trim_start_matches("tunhop");
        let help = succeed(&mut shell(&format!("{program} {words} -h")));
        let mut section = "";
        for line in help.lines() {
            if !line.starts_with(' ') {
                section = line;
                continue;
            }
            // Two spaces part what is typed from its description.
            let (typed, description) = line.trim().split_once("  ").unwrap_or((line.trim(), ""));
            match section {
                "Commands:" if typed == "help" => {}
                "Commands:" => self.add_command(program, &format!("{command} {typed}")),
                _ => self.add_option(command, typed, description),
            }
        }
    }

    /// Adds a line of help such as `-c, --config <FILE>  The file [env: TUNHOP_CONFIG]`.
    fn add_option(&mut self, command: &str, typed: &str, description: &str) {
        let listed = |label: &str| {
            let list =
                description.split_once(&format!("[{label}: ")).and_then(|(_, rest)| rest.split_once(']'));
            list.into_iter().flat_map(|(items, _)| items.split(", "))
        };
        let value = if typed.contains('<') { " VALUE" } else { "" };
        let flags = typed.split([',', ' ']).filter(|word| word.starts_with('-'));
        for flag in flags.chain(listed("alias")).chain(listed("aliases")) {
            self.0.insert(format!("flag {command} {flag}{value}"));
        }
        for variable in listed("env") {
            self.0.insert(format!("variable {command} {}", variable.split('=').next().unwrap()));
        }
        for choice in listed("possible values") {
            self.0.insert(format!("choice {command} {choice}"));
        }
    }

    fn add_json_commands(&mut self, lab: &Lab, cli: &Program) {
        for (command, arguments) in JSON_COMMANDS {
            // An older release lacks the commands that came after it.
            if !self.0.contains(&format!("flag tunhop {command} --json")) {
                continue;
            }
            let output = match command.strip_prefix("lab ") {
                Some(verb) => lab.run(&format!("{verb} --json {arguments}")),
                None => lab.sh(OBSERVED, &format!("{cli} {command} --json {arguments}")),
            };
            self.add_json(&format!("json {command} "), &serde_json::from_str(&output).unwrap());
        }
    }

    /// Adds the path and type of each field in `value`. A null shows no type.
    fn add_json(&mut self, path: &str, value: &Value) {
        let kind = match value {
            Value::Null => "",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "number",
            Value::Number(_) => "integer",
            Value::String(text) => {
                if ENUMERATED.iter().any(|field| path.ends_with(field)) {
                    self.0.insert(format!("{path} = {text}"));
                }
                "string"
            }
            Value::Array(items) => {
                for item in items {
                    self.add_json(&format!("{path}[]"), item);
                }
                "list"
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.add_json(&format!("{path}.{name}"), field);
                }
                "object"
            }
        };
        self.0.insert(format!("{}: {kind}", path.trim_end()).trim_end().into());
    }

    fn add_site(&mut self, lab: &Lab) {
        for route in HTTP_ROUTES {
            let script = format!("curl -sS -o page -w '%{{http_code}} %{{content_type}}' {SITE}{route}");
            if let Some(content_type) = lab.sh(OBSERVED, &script).strip_prefix("200 ") {
                self.0.insert(format!("http {route}: {content_type}"));
            }
        }
        let map = lab.sh(OBSERVED, &format!("curl -sSf {SITE}/map.json"));
        self.add_json("json /map.json ", &serde_json::from_str(&map).unwrap());
        for line in lab.sh(OBSERVED, &format!("curl -sSf {SITE}/metrics")).lines() {
            self.add_metric(line);
        }
    }

    /// Adds the type or the labels in a line of Prometheus's text format.
    fn add_metric(&mut self, line: &str) {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
            self.0.insert(format!("metric {name}: {kind}"));
        } else if !line.starts_with('#')
            && let Some((name, labels)) = line.split_once('{')
        {
            for (label, _) in labels.split(',').filter_map(|pair| pair.split_once('=')) {
                self.0.insert(format!("metric {name} {{{label}}}"));
            }
        }
    }

    /// The lines of an earlier interface that this one lacks.
    fn lost_from<'a>(&self, earlier: &'a Self) -> Vec<&'a str> {
        let has = |line: &str| match line.ends_with(':') {
            // The field was null, so any type will do.
            true => self.0.iter().any(|ours| ours.starts_with(line)),
            false => self.0.contains(line),
        };
        earlier.0.iter().map(String::as_str).filter(|line| !has(line)).collect()
    }

    #[track_caller]
    fn assert_keeps(&self, earlier: &Self) {
        let lost = self.lost_from(earlier);
        assert!(lost.is_empty(), "the release had these, and they are gone or changed:\n{}", lost.join("\n"));
    }
}
