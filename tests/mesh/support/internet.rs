//! A mesh with an Internet of its own:
//!
//! ```text
//! n1 (client) - n2 - n3 (gateway) - n4 (the Internet) - n5 (gateway) - n6 - n1
//! ```
//! n4 runs no agent and routes nothing. Every agent runs as nobody, with no TUN unless it is given one.

use std::ops::Deref;
use std::process::Command;

use serde_json::Value;

use super::{AS_NOBODY, Background, Lab, public_folder, succeed, wait_until};

pub const CLIENT: usize = 1;
pub const INTERNET: usize = 4;
pub const SERVER_V4: &str = "203.0.113.10";
pub const SERVER_V6: &str = "2001:db8::10";
pub const EXIT: &str = "--no-tun --announce 0.0.0.0/0,::/0";
/// What the Internet sees of each gateway.
pub const VIA_N3: &str = "198.18.0.26";
pub const VIA_N5: &str = "198.18.0.35";

/// The ring of six hosts, with a web server and a resolver on n4.
pub struct Internet {
    _servers: [Background; 2],
    pub lab: Lab,
    /// A folder that the user `nobody` can write, with the binary, the secret and the state folders.
    pub home: tempfile::TempDir,
}

impl Deref for Internet {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Internet {
    /// Builds the hosts, and starts no agent. n4 serves www.example.test, and the same as v6.example.test
    /// over IPv6 alone. /cgi-bin/ip shows who asked.
    pub fn new() -> Self {
        let lab = Lab::up("ring:6 --no-start");
        let home = public_folder();
        lab.sh(INTERNET, &format!("ip address add {SERVER_V4} dev lo; ip address add {SERVER_V6} dev lo"));
        lab.sh(3, "ip route add default via 198.18.0.27; ip route add default via fd98:3::3");
        lab.sh(5, "ip route add default via 198.18.0.34; ip route add default via fd98:4::2");
        lab.sh(INTERNET, r#"mkdir -p www/cgi-bin; echo hello > www/index.html
            printf '#!/bin/sh\nprintf "Content-Type: text/plain\\r\\n\\r\\n$REMOTE_ADDR"\n' > www/cgi-bin/ip; chmod +x www/cgi-bin/ip"#);
        let long_text = vec!["x".repeat(250); 3].join(",");
        let records = format!(
            "--host-record=www.example.test,{SERVER_V4},{SERVER_V6} --host-record=v6.example.test,{SERVER_V6} --local=/test/ {}",
            ["a", "b", "c"]
                .map(|last| format!("--txt-record=long.example.test,{long_text},{last}"))
                .join(" ")
        );
        let servers = [
            lab.spawn(INTERNET, "busybox httpd -f -p 80 -h www"),
            lab.spawn(INTERNET, &format!("dnsmasq -d -C /dev/null --no-resolv --no-hosts --bind-interfaces -a {SERVER_V4} {records}")),
        ];
        wait_until("the servers listen", || lab.sh(INTERNET, "ss -Hltn").lines().count() == 2);
        lab.sh(1, &format!("cd {}; ./tunhop secret > secret; chown 65534 secret; echo nameserver {SERVER_V4} > resolv.conf", home.path().display()));
        Self { _servers: servers, lab, home }
    }

    /// A command on `node`, on a host with the Internet's resolver and a /dev/net/tun that all may open.
    /// `as_whom` is a prefix such as `AS_NOBODY`, or empty for root.
    pub fn command_as(&self, as_whom: &str, node: usize, command: &str) -> Command {
        let home = self.home.path().display();
        let script = format!(
            "cd {home}; mount -t tmpfs none /dev/net; mknod -m 666 /dev/net/tun c 10 200; mount --bind resolv.conf /etc/resolv.conf
             unset TUNHOP_CONFIG; export TUNHOP_SOCKET={home}/n{node}.sock PATH={home}:/usr/bin:/bin:/usr/sbin:/sbin; exec {as_whom} {command}"
        );
        let mut command = self.lab.command(node, "exec unshare -m sh -ec \"$INNER\"");
        command.env("INNER", script);
        command
    }

    /// A command on `node`, as the user `nobody`.
    pub fn user(&self, node: usize, command: &str) -> Command {
        self.command_as(AS_NOBODY, node, command)
    }

    /// Runs a command that must succeed on the client, and returns its output.
    #[track_caller]
    pub fn client(&self, command: &str) -> String {
        succeed(&mut self.user(CLIENT, command))
    }

    /// Starts the agent of `node`, which dials its neighbours in the ring but not n4.
    pub fn start_as(&self, as_whom: &str, node: usize, flags: &str) -> Background {
        let peers = ["198.18.0.3,198.18.0.11", "198.18.0.19", "", "", "", "198.18.0.42"][node - 1];
        let identity = format!(
            "--name n{node} --address 10.44.0.{node}/16,fd44::{node}/64 --secret-file secret --state-dir state{node}"
        );
        let agent = Background::spawn(&mut self.command_as(
            as_whom,
            node,
            &format!("tunhop up {identity} --peer '{peers}' {flags}"),
        ));
        agent.wait_for_log("is up as");
        agent
    }

    pub fn start(&self, node: usize, flags: &str) -> Background {
        self.start_as(AS_NOBODY, node, flags)
    }

    /// Starts the client, the relay n2 and the exit n3. The arguments are more flags for the first and the
    /// last.
    pub fn start_chain(&self, client: &str, gateway: &str) -> [Background; 3] {
        let agents = [
            self.start(1, &format!("--no-tun --exit auto {client}")),
            self.start(2, "--no-tun"),
            self.start(3, &format!("{EXIT} {gateway}")),
        ];
        self.wait_for_exit(Some("n3"));
        agents
    }

    pub fn status(&self, node: usize) -> Value {
        serde_json::from_str(&succeed(&mut self.command_as("", node, "tunhop status --json"))).unwrap()
    }

    #[track_caller]
    pub fn wait_for_exit(&self, name: Option<&str>) {
        wait_until(&format!("the exit is {name:?}"), || self.status(CLIENT)["exit"].as_str() == name);
    }

    /// Every host's routes, rules and firewall.
    pub fn kernel_state(&self) -> Vec<String> {
        let show = "for v in -4 -6; do ip $v route show table all | grep -v ^multicast; ip $v rule; done; nft list ruleset";
        (1..=6).map(|node| self.sh(node, show).replace(" linkdown", "")).collect()
    }
}
