//! What one client can make a gateway hold. The benchmark measures the memory that it takes.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::paths::*;
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_syn_flood_is_held_to_the_backlog_and_leaves_open_connections_alone,
        a_reader_that_never_reads_stops_its_sender_and_nobody_else,
        connections_that_have_closed_give_way_to_new_ones,
        idle_flows_give_way_before_the_descriptors_run_out,
    ]
}

fn a_syn_flood_is_held_to_the_backlog_and_leaves_open_connections_alone() {
    let paths = Paths::start(Link::Clean, "");
    let [client, server] = paths.connect(Path::Tun);
    paths.net.filter(INTERNET, "input", "tcp dport 10000-20000 drop");
    let flood = || {
        for port in 10_000..10_500 {
            let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None).unwrap();
            socket.connect(&SocketAddr::new(SERVER_V4.parse().unwrap(), port).into()).unwrap_err();
        }
    };
    wait_until("a thousand SYNs have been ignored", || {
        paths.within(Path::Tun, flood);
        paths.net.status(GATEWAY)["drops"]["over_limit"].as_u64() > Some(1000)
    });
    assert_eq!(paths.net.sh(GATEWAY, "ss -Htn state syn-sent").lines().count(), 1024);
    transfer((server, client), 5);
}

fn a_reader_that_never_reads_stops_its_sender_and_nobody_else() {
    let paths = Paths::start(Link::Clean, "");
    let mut stalled = Vec::new();
    for path in [Path::Tun, Path::Forward] {
        for mut end in paths.connect(path) {
            end.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
            let written: usize = std::iter::from_fn(|| end.write(&[7; 65536]).ok()).take(2000).sum();
            // Two buffers of each stack hold 8 MiB at most, and the rest is the kernels'.
            assert!(written < 40 << 20, "{path:?} took {written} bytes");
            stalled.push(end);
        }
    }
    let [client, server] = paths.connect(Path::Forward);
    transfer((server, client), 20);
}

fn connections_that_have_closed_give_way_to_new_ones() {
    let paths = Paths::start(Link::Clean, "--set announce.flows_per_member=20");
    for _ in 0..100 {
        let [client, server] = paths.connect(Path::Forward);
        transfer((server, client), 0);
    }
    assert_eq!(paths.net.status(GATEWAY)["drops"]["over_limit"], 0);
}

fn idle_flows_give_way_before_the_descriptors_run_out() {
    require(&["setpriv", "prlimit", "busybox", "dnsmasq", "curl"]);
    let net = Internet::new();
    let _agents = [
        net.start_as(&format!("prlimit --nofile=128 {AS_NOBODY}"), GATEWAY, EXIT),
        net.start(2, "--no-tun"),
        net.start_as("", CLIENT, "--exit auto --install-routes"),
    ];
    net.wait_for_exit(Some("n3"));
    let server = udp_socket(&net, INTERNET, &format!("{SERVER_V4}:{PORT}"));
    let clients = net.within(CLIENT, || [(); 400].map(|()| UdpSocket::bind("0.0.0.0:0").unwrap()));
    for client in clients {
        client.send_to(b"hello", (SERVER_V4, PORT)).unwrap();
        assert_eq!(receive(&server), b"hello");
    }
    assert_eq!(net.client(&format!("curl -sS {SERVER_V4}")), "hello\n");
}
