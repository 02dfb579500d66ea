//! PCP, NAT-PMP and UPnP, against miniupnpd.

use nix::sys::signal::SIGTERM;

use super::sites::{Kind, Sites, start_service};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        each_protocol_opens_a_direct_path_and_gives_its_port_back,
        a_router_that_has_restarted_is_asked_again,
        the_doctor_says_what_was_tried_and_the_setting_stops_the_asking,
    ]
}

fn each_protocol_opens_a_direct_path_and_gives_its_port_back() {
    let net = Sites::new(&[Kind::Upnp, Kind::Upnp, Kind::Upnp, Kind::Symmetric]);
    // A request's first byte is its version, which is 2 in PCP.
    let hidden =
        [("PCP", "udp dport 1"), ("NAT-PMP", "udp dport 5351 @th,64,8 2"), ("UPnP", "udp dport 5351")];
    let (other, sites) = net.sites.split_last().unwrap();
    for (site, (_, requests)) in sites.iter().zip(hidden) {
        net.lab.filter(site.routers[0], "input", &format!("{requests} drop"));
        // As ufw does, the host's firewall lets in only answers, and the port that has been opened.
        net.lab.filter(site.host, "input", "ct state new udp dport != 6980 drop");
    }
    let mut agents = net.start_all("");
    let mappings = |router| net.lab.sh(router, "nft list table inet upnp").matches("dnat").count();
    assert_eq!(mappings(sites[0].routers[0]), 0, "a port was mapped before any path had failed");

    let _pings = Vec::from_iter(sites.iter().map(|site| net.keep_pinging(site, other)));
    for ((site, agent), (protocol, _)) in sites.iter().zip(&mut agents).zip(hidden) {
        agent.wait_for_log(&format!("to this node, by {protocol}"));
        wait_until("the path is direct", || net.is_direct(site, other));
        assert!(net.doctor(site).contains(&format!("the router forwards {}:", site.mapped_address())));
        assert_eq!(mappings(site.routers[0]), 1);
        assert!(agent.stop(SIGTERM).success());
        assert_eq!(mappings(site.routers[0]), 0, "{protocol}");
    }
}

fn a_router_that_has_restarted_is_asked_again() {
    let mut net = Sites::new(&[Kind::Upnp, Kind::Symmetric, Kind::Symmetric]);
    let _agents = [net.lab.agent(1, "tunhop up"), net.start(&net.sites[0], ""), net.start(&net.sites[1], "")];
    let _ping = net.keep_pinging(&net.sites[0], &net.sites[1]);
    wait_until("the path is direct", || net.is_direct(&net.sites[0], &net.sites[1]));

    net.sites[0].service = None;
    net.sites[0].service = start_service(&net.lab, &net.sites[0]);
    // The flows that the NAT knows outlive their mapping, so only a new member finds it gone.
    let [site, _, newcomer] = &net.sites[..] else { unreachable!() };
    let _newcomer = net.start(newcomer, "");
    let _ping = net.keep_pinging(site, newcomer);
    wait_until("the port is mapped again", || {
        net.lab.sh(site.routers[0], "nft list table inet upnp").contains("dnat")
    });
    wait_until("the new path is direct", || net.is_direct(site, newcomer));
}

fn the_doctor_says_what_was_tried_and_the_setting_stops_the_asking() {
    let net = Sites::new(&[Kind::Upnp, Kind::Symmetric]);
    let [forbidden, unanswered] = &net.sites[..] else { unreachable!() };
    let _agents = [
        net.lab.agent(1, "tunhop up"),
        net.start(forbidden, "--set discovery.port_mapping=false"),
        net.start(unanswered, ""),
    ];
    let _ping = net.keep_pinging(unanswered, forbidden);
    wait_until("all has been tried", || {
        net.doctor(unanswered).contains("PCP: no answer; NAT-PMP: no answer; UPnP: no answer")
    });
    let findings = net.doctor(forbidden);
    assert!(findings.contains("`discovery.port_mapping` is off"), "{findings}");
    assert!(findings.contains("endpoints answered"), "{findings}");
    assert!(!net.lab.sh(forbidden.routers[0], "nft list table inet upnp").contains("dnat"));
}
