//! `tunhop lab`, driven from a test.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use super::{Background, TUNHOP, shell, shell_with, succeed, tunhop, wait_until};

/// A lab of network namespaces, which is taken down when dropped. Nodes are numbered from 1.
pub struct Lab {
    pub name: String,
    /// The working directory of every command.
    pub folder: tempfile::TempDir,
    /// The binary whose `lab` this is.
    builder: PathBuf,
    /// The binary that `tunhop` stands for on every node.
    tunhop: PathBuf,
}

impl Lab {
    /// Builds a lab with these arguments of `tunhop lab up`.
    pub fn up(arguments: &str) -> Self {
        let lab = Self::named();
        lab.run(&format!("up {arguments}"));
        lab
    }

    /// Builds a lab of the nodes 1 to `count` with these links, and starts no agent.
    pub fn of_links(count: usize, links: &[(usize, usize)], flags: &str) -> Self {
        let lab = Self::named();
        let nodes = Vec::from_iter((1..=count).map(|node| json!({"id": node})));
        let links = Vec::from_iter(links.iter().map(|(a, b)| json!({"source": a, "target": b})));
        std::fs::write(lab.path("graph.json"), json!({"nodes": nodes, "links": links}).to_string()).unwrap();
        lab.run(&format!("up graph.json --no-start {flags}"));
        lab
    }

    /// The IPv4 address that `node` has on its link to `facing`.
    pub fn address(&self, node: usize, facing: usize) -> String {
        let listing = self.sh(node, &format!("ip -4 -brief address show dev to-n{facing}"));
        listing.split_whitespace().nth(2).unwrap().split('/').next().unwrap().into()
    }

    /// Picks a name and a folder for a lab, and builds nothing yet.
    pub fn named() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        Self { name, folder: tempfile::tempdir().unwrap(), builder: TUNHOP.into(), tunhop: tunhop() }
    }

    /// Makes `tunhop` stand for another binary than the one under test.
    pub fn run_by(mut self, tunhop: &Path) -> Self {
        self.builder = tunhop.into();
        self.tunhop = tunhop.into();
        self
    }

    /// The command `tunhop lab ARGUMENTS` for this lab.
    pub fn verb(&self, arguments: &str) -> Command {
        let mut command = shell_with(&self.builder, &format!("exec tunhop lab {arguments}"));
        command
            .env("TUNHOP_LAB", &self.name)
            .env("TUNHOP_LAB_PROGRAM", &self.tunhop)
            .current_dir(&self.folder);
        command
    }

    /// Runs a verb that must succeed, and returns its output.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        succeed(&mut self.verb(arguments))
    }

    /// The command that runs a shell script on a node.
    pub fn command(&self, node: usize, script: &str) -> Command {
        let mut command = self.verb(&format!("exec n{node} -- sh -ec \"$SCRIPT\""));
        command.env("SCRIPT", script);
        command
    }

    /// Runs a script that must succeed, and returns its output.
    #[track_caller]
    pub fn sh(&self, node: usize, script: &str) -> String {
        succeed(&mut self.command(node, script))
    }

    /// Whether a script succeeds on a node.
    pub fn works(&self, node: usize, script: &str) -> bool {
        self.command(node, script).output().unwrap().status.success()
    }

    /// Starts one command in the background. It may start with variable assignments.
    pub fn spawn(&self, node: usize, command: &str) -> Background {
        Background::spawn(&mut self.command(node, &format!("exec env {command}")))
    }

    /// Starts a command that runs an agent, and waits until the agent is up.
    #[track_caller]
    pub fn agent(&self, node: usize, command: &str) -> Background {
        let agent = self.spawn(node, command);
        agent.wait_for_log("is up as");
        agent
    }

    /// Starts the misbehaving member of tests/rogue, with the invitation that [`Self::enlist`]
    /// made for `name`.
    pub fn insider(&self, node: usize, name: &str) -> Background {
        let binary = Path::new(TUNHOP).with_file_name("examples/rogue");
        let script = format!("exec {} insider {name}.invitation", binary.display());
        Background::spawn(self.command(node, &script).stdin(std::process::Stdio::piped()))
    }

    /// The node's entry in `tunhop members` for `name`, or null.
    pub fn member(&self, node: usize, name: &str) -> Value {
        self.ask(node, "members")
            .as_array()
            .unwrap()
            .iter()
            .find(|member| member["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    /// Has the agent of `inviter` invite `name`, and joins on `node` with that name as the state folder.
    /// Returns the new member's IPv4 address.
    pub fn enlist(&self, inviter: usize, node: usize, name: &str, flags: &str) -> String {
        self.sh(inviter, &format!("tunhop invite {name} {flags} > {name}.invitation"));
        let joined = self.ask(node, &format!("join --state-dir {name} < {name}.invitation"));
        joined["addresses"][0].as_str().unwrap().split('/').next().unwrap().into()
    }

    /// Runs `tunhop QUESTION --json` on a node, and parses the answer.
    #[track_caller]
    pub fn ask(&self, node: usize, question: &str) -> Value {
        serde_json::from_str(&self.sh(node, &format!("tunhop {question} --json"))).unwrap()
    }

    /// How many packets the node has dropped for `reason`.
    pub fn drops(&self, node: usize, reason: &str) -> u64 {
        self.ask(node, "status")["drops"][reason].as_u64().unwrap()
    }

    /// The node's link or shortcut to the member `name`, or null.
    pub fn link(&self, node: usize, name: &str) -> Value {
        self.ask(node, "neighbors")
            .as_array()
            .unwrap()
            .iter()
            .find(|link| link["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    /// The name of the node's next hop toward the member `name`, or null.
    pub fn next_hop(&self, node: usize, name: &str) -> Value {
        let routes = self.ask(node, "routes");
        routes
            .as_array()
            .unwrap()
            .iter()
            .find(|route| route["node"] == name)
            .map_or(Value::Null, |route| route["next_hop_name"].clone())
    }

    /// Adds an nftables rule to a chain at `hook`, in the table `t`.
    pub fn filter(&self, node: usize, hook: &str, rule: &str) {
        let kind = if hook == "postrouting" {
            "nat hook postrouting priority 100".into()
        } else {
            format!("filter hook {hook} priority 0")
        };
        self.sh(node, &format!("nft 'add table inet t; add chain inet t {hook} {{ type {kind}; }}; add rule inet t {hook} {rule}'"));
    }

    /// The packets that the node's first nftables counter has seen.
    pub fn counted(&self, node: usize) -> u64 {
        let ruleset = self.sh(node, "nft list table inet t");
        ruleset.split("packets ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    }

    /// Makes `from` send single datagrams to `to`, whose kernel merges them as it does a network card's.
    pub fn use_real_gro(&self, from: usize, to: usize) {
        self.sh(from, &format!("ethtool -K to-n{to} tso off gso off tx-udp-segmentation off"));
        self.sh(to, &format!("ethtool -K to-n{from} gro on"));
    }

    /// Whether one ping is answered. `target` may start with more flags for ping.
    pub fn pings(&self, node: usize, target: &str) -> bool {
        self.works(node, &format!("ping -c1 -W0.5 {target}"))
    }

    #[track_caller]
    pub fn wait_for_ping(&self, node: usize, target: &str) {
        wait_until(&format!("n{node} reaches {target}"), || self.pings(node, target));
    }

    /// The path of a file in the working directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Runs `work` on the node's network. Sockets that it makes stay there.
    pub fn within<T: Send>(&self, node: usize, work: impl FnOnce() -> T + Send) -> T {
        let inside = Background::spawn(&mut self.command(node, "echo inside; exec sleep 60"));
        inside.wait_for_log("inside");
        in_network(&File::open(format!("/proc/{}/ns/net", inside.pid())).unwrap(), work)
    }

    /// Starts tcpdump with these arguments. SIGINT completes the file.
    pub fn capture(&self, node: usize, file: &str, arguments: &str) -> Background {
        let capture =
            self.spawn(node, &format!("tcpdump -Z root --immediate-mode -U -B 32768 -w {file} {arguments}"));
        capture.wait_for_log("listening on");
        capture
    }

    /// One field of each packet in a capture that passes a display filter.
    pub fn fields(&self, file: &str, filter: &str, field: &str) -> Vec<String> {
        let checks = "-o ip.check_checksum:TRUE -o tcp.check_checksum:TRUE -o udp.check_checksum:TRUE";
        let fields = succeed(
            shell(&format!("tshark -n -r - {checks} -Y '{filter}' -T fields -e {field} < {file}"))
                .current_dir(&self.folder),
        );
        fields.lines().map(str::to_owned).collect()
    }
}

/// Runs `work` in a network namespace. Sockets that it makes stay there.
pub fn in_network<T: Send>(namespace: &File, work: impl FnOnce() -> T + Send) -> T {
    let entered = || {
        nix::sched::setns(namespace, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(entered).join().unwrap())
}

/// The command that runs an agent from a state folder, with none of the lab's settings but its socket.
pub fn from_state(folder: &str) -> String {
    format!(
        "TUNHOP_CONFIG= tunhop up --state-dir {folder} --set discovery.lan=no --set discovery.direct_paths=no"
    )
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.verb("down").output().ok();
    }
}
