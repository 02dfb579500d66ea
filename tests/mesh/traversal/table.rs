//! Fills the table of docs/networks.md, which says which kinds of network get a direct path to each other.

use super::sites::{Kind, Sites};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_table_in_the_docs_is_what_each_pair_of_networks_gets,
        spare_ports_pass_installed_routes_and_the_kill_switch_and_are_closed_again,
    ]
}

const KINDS: [(Kind, &str); 7] = [
    (Kind::Public, "Public"),
    (Kind::PortKeeping, "Port-keeping NAT"),
    (Kind::Symmetric, "Symmetric NAT"),
    (Kind::Forwarded, "Forwarded port"),
    (Kind::Upnp, "UPnP"),
    (Kind::Double, "Double NAT"),
    (Kind::ProxyOnly, "Proxy only"),
];
const COUNT: usize = KINDS.len();

fn the_table_in_the_docs_is_what_each_pair_of_networks_gets() {
    let net = Sites::new(&[KINDS.map(|(kind, _)| kind); 2].concat());
    let _agents = net.start_all("");
    let (left, right) = net.sites.split_at(COUNT);
    let mut cells = [[""; COUNT]; COUNT];
    // In each round every member talks to one other. In the first, the two UPnP routers get asked for ports.
    for distance in 0..=COUNT / 2 {
        let pairs = Vec::from_iter((0..COUNT).map(|row| (row, (row + distance) % COUNT)));
        let _pings =
            Vec::from_iter(pairs.iter().map(|&(row, column)| net.keep_pinging(&left[row], &right[column])));
        for (row, column) in pairs {
            let (a, b) = (&left[row], &right[column]);
            let has_failed = || net.doctor(a).contains(&format!("traffic to {} is relayed", b.name()));
            // An attempt fails before a router is asked, and one search of many ports in thousands fails by
            // chance.
            let is_worth_retrying =
                || (a.kind, b.kind) == (Kind::Upnp, Kind::Upnp) || net.doctor(a).contains("nor did trying");
            wait_until(&format!("{:?} and {:?} have tried all", a.kind, b.kind), || {
                net.is_direct(a, b) || (has_failed() && !is_worth_retrying())
            });
            let cell = if net.is_direct(a, b) { "direct" } else { "relayed" };
            cells[row][column] = cell;
            cells[column][row] = cell;
            net.lab.wait_for_ping(b.host, &a.mesh_address());
        }
    }
    let names = KINDS.map(|(_, name)| name);
    let mut table = format!("| | {} |\n|{}\n", names.join(" | "), "---|".repeat(COUNT + 1));
    for (name, row) in names.iter().zip(cells) {
        table += &format!("| {name} | {} |\n", row.join(" | "));
    }
    assert!(include_str!("../../../docs/networks.md").contains(&table), "the table must be:\n{table}");
}

fn spare_ports_pass_installed_routes_and_the_kill_switch_and_are_closed_again() {
    let net = Sites::new(&[Kind::Symmetric, Kind::PortKeeping]);
    let _agents = net.start_all(
        "--install-routes --exit auto --set gateways.kill_switch=true --set discovery.port_mapping=false",
    );
    let [hard, easy] = &net.sites[..] else { unreachable!() };
    let _ping = net.keep_pinging(hard, easy);
    wait_until("the path is direct", || net.is_direct(hard, easy));
    let spare_sockets =
        || net.lab.sh(hard.host, "ss -Huan 'sport >= 16384 and sport < 32768'").lines().count();
    wait_until("only the ports of paths are left", || spare_sockets() <= 8);
    let relayed_before = net.lab.ask(1, "status")["sent_bytes"].as_u64().unwrap();
    for (from, to) in [(hard, easy), (easy, hard)] {
        transfer(connect(&net.lab, from.host, to.host, &to.mesh_address()), 20);
    }
    assert!(net.lab.ask(1, "status")["sent_bytes"].as_u64().unwrap() < relayed_before + 20_000_000);
    assert!(net.doctor(hard).contains("behind a NAT at"));
    assert!(net.doctor(easy).contains("behind a port-keeping NAT"));
}
