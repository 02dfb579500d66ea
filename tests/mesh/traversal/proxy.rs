//! `peer_proxy`, against tinyproxy and microsocks.

use super::sites::{HUB, Kind, Sites};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        both_kinds_of_proxy_carry_links_to_names_that_only_they_can_resolve,
        a_proxy_that_refuses_is_named_without_its_password,
    ]
}

/// Starts both kinds of proxy on the site's router. They want a password, and know the name hub.test.
fn start_proxies(net: &Sites) -> [Background; 2] {
    require(&["microsocks", "unshare"]);
    let router = net.sites[0].routers[0];
    let files = format!(
        "echo {SERVER_V4} hub.test > hosts; echo 192.168.1.1 proxy.test > site-hosts; echo 'hosts: files' > nsswitch.conf
         printf 'Port 8080\\nBasicAuth user s3cret\\nConnectPort 6980\\nConnectPort 7000\\n' > guarded.conf"
    );
    net.lab.sh(router, &files);
    let proxies = ["tinyproxy -d -c guarded.conf", "microsocks -p 1080 -u user -P s3cret"]
        .map(|command| net.lab.spawn(router, &with_hosts("hosts", command)));
    wait_until("they listen", || {
        net.lab.sh(router, "ss -Hltn4 'sport 8080 or sport 1080'").lines().count() == 2
    });
    proxies
}

/// Has `command` look names up in this file alone.
fn with_hosts(file: &str, command: &str) -> String {
    format!(
        "unshare -m sh -ec 'mount --bind {file} /etc/hosts; mount --bind nsswitch.conf /etc/nsswitch.conf; exec {command}'"
    )
}

fn both_kinds_of_proxy_carry_links_to_names_that_only_they_can_resolve() {
    let net = Sites::new(&[Kind::ProxyOnly, Kind::Public]);
    let [site, public] = &net.sites[..] else { unreachable!() };
    let lab = &net.lab;
    let _proxies = start_proxies(&net);
    let _others = [lab.agent(HUB, "tunhop up"), net.start(public, "--listen 7000")];
    let router = site.routers[0];
    lab.sh(router, "ip address add 192.168.1.1/24 dev to-n2");
    lab.sh(site.host, &format!("ip address add 192.168.1.2/24 dev to-n{router}"));
    let peers = format!("hub.test,{}:7000", lab.address(public.host, HUB));
    for proxy in ["http://user:s3cret@192.168.1.1:8080", "socks5://user:s3cret@proxy.test"] {
        let up =
            format!("tunhop up --peer {peers} --install-routes --exit auto --set gateways.kill_switch=true");
        let agent =
            lab.agent(site.host, &format!("TUNHOP_PEER_PROXY={proxy} {}", with_hosts("site-hosts", &up)));
        wait_until("both links are up", || lab.ask(site.host, "status")["neighbors"] == 2);
        assert_eq!(lab.link(site.host, "n1")["transport"], "tcp");
        transfer(connect(lab, site.host, HUB, "10.44.0.1"), 10);
        transfer(connect(lab, public.host, site.host, &site.mesh_address()), 10);
        assert!(!agent.log().contains("s3cret"));
    }
}

fn a_proxy_that_refuses_is_named_without_its_password() {
    let net = Sites::new(&[Kind::ProxyOnly]);
    let site = &net.sites[0];
    let _proxies = start_proxies(&net);
    let address = net.lab.address(site.routers[0], site.host);
    for (password, port, reason) in
        [("wr0ng", 6980, "wants another name and password"), ("s3cret", 22, "allow only port 443")]
    {
        let proxy = format!("TUNHOP_PEER_PROXY=http://user:{password}@{address}:8080");
        let agent = net.lab.agent(site.host, &format!("{proxy} tunhop up --peer {SERVER_V4}:{port}"));
        agent.wait_for_log(reason);
        let said = [agent.log(), net.doctor(site), net.lab.sh(site.host, &format!("{proxy} tunhop check"))];
        assert!(said[1].contains(reason), "{}", said[1]);
        assert!(!said.concat().contains(password));
    }
    let refusal = fail(&mut shell("TUNHOP_PEER_PROXY=https://user:s3cret@proxy.test tunhop check"), 2);
    assert!(refusal.contains("peer_proxy"), "{refusal}");
    assert!(!refusal.contains("s3cret"));
}
