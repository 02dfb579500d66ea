//! What ICMP tells a client of the way beyond a gateway.

use super::paths::*;
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        traceroute_shows_the_gateway_and_then_the_hops_beyond_it,
        a_forward_adapts_to_a_narrow_link_behind_a_kernel_gateway,
    ]
}

const FAR_V4: &str = "203.0.113.50";
const FAR_V6: &str = "2001:db8::50";

/// Makes n4 a router, behind which n5 has the two far addresses.
fn route_to_far_host(net: &Internet) {
    net.sh(5, &format!("ip address add {FAR_V4} dev lo; ip address add {FAR_V6} dev lo"));
    net.sh(
        INTERNET,
        &format!(
            "cd /proc/sys/net; echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding
             ip route add {FAR_V4} via 198.18.0.35; ip route add {FAR_V6} via fd98:4::3
             ip route add 10.44.0.0/16 via 198.18.0.26"
        ),
    );
}

fn traceroute_shows_the_gateway_and_then_the_hops_beyond_it() {
    require(&["traceroute"]);
    let paths = Paths::start(Link::Clean, "");
    route_to_far_host(&paths.net);
    paths.net.sh(GATEWAY, "echo 0 65534 > /proc/sys/net/ipv4/ping_group_range");
    // The router's IPv6 address is private, which the exit does not announce, so the exit speaks for it.
    for hops in [["10.44.0.3", "198.18.0.27", FAR_V4], ["fd44::3", "fd44::3", FAR_V6]] {
        for (prefix, method) in [
            ("", "-M default"),
            ("", "-I"),
            ("", "-T"),
            ("tunhop exec --", "-M default"),
            ("tunhop exec --", "-I"),
        ] {
            let command = format!("{prefix} traceroute -n -q1 -N1 -m5 -w10 {method} {}", hops[2]);
            let output = succeed(&mut paths.net.command_as("", CLIENT, &command));
            let found: Vec<_> =
                output.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
            assert_eq!(found, hops, "{command}\n{output}");
        }
    }
}

fn a_forward_adapts_to_a_narrow_link_behind_a_kernel_gateway() {
    require(&["setpriv", "busybox", "dnsmasq"]);
    let net = Internet::new();
    route_to_far_host(&net);
    net.sh(INTERNET, &format!("ip route change {FAR_V4} via 198.18.0.35 mtu 900"));
    net.sh(GATEWAY, "echo 1 > /proc/sys/net/ipv4/ip_forward");
    let _agents = [
        net.start(CLIENT, &format!("--no-tun --exit auto --forward {PORT}={FAR_V4}:{PORT}")),
        net.start(2, "--no-tun"),
        net.start_as("", GATEWAY, "--announce 0.0.0.0/0 --set announce.via=kernel"),
    ];
    net.wait_for_exit(Some("n3"));
    let listener = net.within(5, || std::net::TcpListener::bind((FAR_V4, PORT)).unwrap());
    let client = net.within(CLIENT, || std::net::TcpStream::connect(("127.0.0.1", PORT)).unwrap());
    transfer((client, accept(&listener)), 3);
    let too_big = net.sh(INTERNET, "nstat -as IpFragFails");
    assert!(too_big.contains("IpFragFails"), "no packet was too big: {too_big}");
}
