//! A small Internet for machines.
//!
//! ```text
//! vps (203.0.113.1) --+
//! alice (192.168.2.2) +-- a router, which is also each LAN's resolver, a public resolver and a web server
//! bob (192.168.3.2) --+
//! ```

use nix::sys::signal::SIGHUP;

use super::machine::Machine;
use crate::support::*;

pub const VPS_ADDRESS: &str = "203.0.113.1";
pub const ROUTER: usize = 4;

/// Prints the address from which the web server has seen the request come.
pub const WHOAMI: &str = "curl -4sS --max-time 2 http://www.example.org/cgi-bin/ip";

const NAMES: [&str; 3] = ["vps", "alice", "bob"];

/// Each machine's address, its router, and its resolver.
const NETWORKS: [(&str, &str, &str); 3] = [
    (VPS_ADDRESS, "203.0.113.2", "198.51.100.53"),
    ("192.168.2.2", "192.168.2.1", "192.168.2.1"),
    ("192.168.3.2", "192.168.3.1", "192.168.3.1"),
];

/// How a machine's programs look names up.
#[derive(Clone, Copy, PartialEq)]
pub enum Resolver {
    Resolved,
    /// /etc/resolv.conf names the server itself.
    Plain,
}

pub struct World {
    pub lan_resolver: Background,
    pub public_resolver: Background,
    _web_server: Background,
    pub lab: Lab,
}

impl World {
    pub fn new() -> Self {
        require(&["dnsmasq", "busybox"]);
        let lab = Lab::of_links(4, &[(1, ROUTER), (2, ROUTER), (3, ROUTER)], "");
        for ((_, router, _), node) in NETWORKS.into_iter().zip(1..) {
            lab.sh(
                ROUTER,
                &format!(
                    "ip address flush dev to-n{node} scope global; ip address add {router}/24 dev to-n{node}"
                ),
            );
            lab.sh(node, "ip address flush dev to-n4 scope global");
        }
        lab.sh(ROUTER, &format!(r#"sysctl -q net.ipv4.ip_forward=1
            ip address add 198.51.100.53 dev lo; ip address add 198.51.100.80 dev lo
            printf '{VPS_ADDRESS} vps.example.org\n198.51.100.80 www.example.org example.org\n' > records
            mkdir -p www/cgi-bin; echo hello > www/index.html
            printf '#!/bin/sh\nprintf "Content-Type: text/plain\\r\\n\\r\\n$REMOTE_ADDR"\n' > www/cgi-bin/ip; chmod +x www/cgi-bin/ip"#));
        let resolver = |addresses: &str| {
            let flags = "-d -q -C /dev/null --no-resolv --no-hosts --addn-hosts=$PWD/records --local=/#/ --bind-interfaces";
            let server = lab.spawn(ROUTER, &format!("dnsmasq {flags} {addresses}"));
            server.wait_for_log("/records");
            server
        };
        Self {
            lan_resolver: resolver("-a 192.168.2.1 -a 192.168.3.1"),
            public_resolver: resolver("-a 198.51.100.53"),
            _web_server: lab.spawn(ROUTER, "busybox httpd -f -p 198.51.100.80:80 -h www"),
            lab,
        }
    }

    /// Boots the first few of vps, alice and bob.
    pub fn boot<const N: usize>(&self, resolvers: [Resolver; N]) -> [Machine; N] {
        let machines: [Machine; N] = std::array::from_fn(|index| {
            let (address, router, server) = NETWORKS[index];
            let mut setup = format!(
                "printf '[Match]\\nName=to-n4\\n[Network]\\nAddress={address}/24\\nGateway={router}\\nDNS={server}\\n' > etc/systemd/network/uplink.network\n"
            );
            if resolvers[index] == Resolver::Plain {
                setup += &format!(
                    "chroot . systemctl --quiet mask systemd-resolved; rm etc/resolv.conf; echo nameserver {server} > etc/resolv.conf"
                );
            }
            Machine::start(&self.lab, index + 1, NAMES[index], &setup)
        });
        for machine in &machines {
            machine.wait_for_boot();
            machine.wait_for(WHOAMI);
        }
        machines
    }

    /// Gives vps.example.org another address in the DNS.
    pub fn move_vps_name(&self, address: &str) {
        self.lab.sh(ROUTER, &format!("sed -i 's/.* vps/{address} vps/' records"));
        self.lan_resolver.signal(SIGHUP);
    }
}

/// Makes a mesh on `vps`, and starts its node with `start`, such as `up --detach`.
pub fn found(vps: &Machine, start: &str) {
    vps.sh(&format!("sudo tunhop init; sudo tunhop {start}"));
}

/// Has `vps` invite `name`, and puts the invitation into NAME.txt on `laptop`.
pub fn invite(vps: &Machine, laptop: &Machine, name: &str) {
    let invitation = vps.sh(&format!("sudo tunhop invite {name} --peer vps.example.org"));
    laptop.sh(&format!("echo {} > {name}.txt", invitation.trim()));
}

/// Lets `laptop` in as `name`, starts its node with `start`, and waits until it reaches the mesh.
pub fn enlist(vps: &Machine, laptop: &Machine, name: &str, start: &str) {
    invite(vps, laptop, name);
    laptop.sh(&format!("sudo tunhop join {name}.txt; sudo tunhop {start}"));
    laptop.wait_for("tunhop ping -c1 vps");
}
