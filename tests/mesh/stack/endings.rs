//! Connections that wait for long, or whose nodes or hosts go away.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread::{scope, sleep};
use std::time::Duration;

use nix::sys::signal::{SIGKILL, SIGTERM};
use socket2::{SockRef, TcpKeepalive};

use super::paths::*;
use super::script::unacknowledged;
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_client_that_half_closes_gets_every_byte_however_late_or_slowly_it_reads,
        a_gateway_that_is_stopped_resets_its_clients_and_their_servers,
        a_node_that_is_killed_never_leaves_a_clean_end,
        keepalives_from_either_end_hold_a_connection_open_beyond_the_idle_timeout,
        keepalives_find_out_that_the_far_host_has_gone,
        a_response_that_is_cut_short_ends_as_its_server_ended_it,
        a_client_that_leaves_the_http_proxy_closes_the_servers_connection,
        a_client_that_resets_a_stalled_upload_through_the_http_proxy_resets_the_server,
        exec_gets_its_network_back_after_a_restart_and_its_old_connections_are_reset,
    ]
}

/// Reads to the end, and returns how many bytes came and how they ended.
fn read_out(mut stream: &TcpStream) -> (usize, Result<(), ErrorKind>) {
    let mut bytes = Vec::new();
    let ending = stream.read_to_end(&mut bytes).map(drop).map_err(|error| error.kind());
    (bytes.len(), ending)
}

const RESET: (usize, Result<(), ErrorKind>) = (0, Err(ErrorKind::ConnectionReset));

fn keep_alive(stream: &TcpStream, probes: u32) {
    let second = Duration::from_secs(1);
    let keepalive = TcpKeepalive::new().with_time(second).with_interval(second).with_retries(probes);
    SockRef::from(stream).set_tcp_keepalive(&keepalive).unwrap();
}

fn a_client_that_half_closes_gets_every_byte_however_late_or_slowly_it_reads() {
    const SIZE: usize = 5_000_000;
    let paths = Paths::start(Link::Clean, "");
    let late: fn(&TcpStream) -> usize = |_| {
        sleep(Duration::from_secs(12));
        0
    };
    let slow: fn(&TcpStream) -> usize = |mut client| {
        for _ in 0..SIZE / 50_000 {
            client.read_exact(&mut [0; 50_000]).unwrap();
            sleep(Duration::from_millis(120));
        }
        SIZE
    };
    scope(|scope| {
        for (path, start_reading) in THROUGH_TUNHOP.into_iter().flat_map(|path| [(path, late), (path, slow)])
        {
            let [client, mut server] = paths.connect(path);
            client.shutdown(Shutdown::Write).unwrap();
            scope.spawn(move || server.write_all(&vec![7; SIZE]).unwrap());
            scope.spawn(move || {
                let rest = SIZE - start_reading(&client);
                assert_eq!(read_out(&client), (rest, Ok(())), "{path:?}");
            });
        }
    });
}

fn a_gateway_that_is_stopped_resets_its_clients_and_their_servers() {
    let mut paths = Paths::start(Link::Clean, "");
    let connections = THROUGH_TUNHOP.map(|path| paths.connect(path));
    assert!(paths.gateway.stop(SIGTERM).success());
    for (path, ends) in THROUGH_TUNHOP.iter().zip(&connections) {
        assert_eq!(ends.each_ref().map(read_out), [RESET; 2], "{path:?}");
    }
}

fn a_node_that_is_killed_never_leaves_a_clean_end() {
    let mut paths = Paths::start(Link::Clean, "");
    let connections = [Path::Socks, Path::Connect, Path::Forward].map(|path| paths.connect(path));
    paths.client.stop(SIGKILL);
    paths.gateway.stop(SIGKILL);
    for ends in &connections {
        assert_eq!(ends.each_ref().map(read_out), [RESET; 2]);
    }
}

fn keepalives_from_either_end_hold_a_connection_open_beyond_the_idle_timeout() {
    let paths = Paths::start(Link::Clean, "--set announce.tcp_timeout=6s");
    let mut kept = Vec::new();
    for path in THROUGH_TUNHOP {
        for end in 0..2 {
            let ends = paths.connect(path);
            keep_alive(&ends[end], 9);
            kept.push((path, end, ends));
        }
    }
    let onward = || paths.net.sh(GATEWAY, &format!("ss -Hto dport {PORT}"));
    wait_until("every onward socket has a keepalive timer", || {
        onward().matches("keepalive").count() == kept.len()
    });
    // These show that the timeout has passed twice.
    for path in [Path::Forward, Path::Tun] {
        assert_eq!(paths.connect(path).each_ref().map(read_out), [RESET; 2]);
    }
    for (path, end, [mut client, mut server]) in kept {
        let outcome = client.write_all(b"x").and_then(|()| server.read_exact(&mut [0]));
        assert!(outcome.is_ok(), "{path:?} with keepalives at end {end}: {outcome:?}");
    }
}

fn keepalives_find_out_that_the_far_host_has_gone() {
    let paths = Paths::start(Link::Clean, "");
    // Behind a proxy or a forward the client's own kernel answers its keepalives, so only a reset can tell
    // it.
    let expected = [
        (Path::Direct, ErrorKind::TimedOut),
        (Path::Tun, ErrorKind::TimedOut),
        (Path::Exec, ErrorKind::TimedOut),
        (Path::Socks, ErrorKind::ConnectionReset),
        (Path::Forward, ErrorKind::ConnectionReset),
    ];
    let connections = expected.map(|(path, _)| paths.connect(path));
    connections.iter().for_each(|[client, _]| keep_alive(client, 3));
    paths.net.filter(INTERNET, "input", &format!("tcp dport {PORT} drop"));
    for ((path, error), [client, _]) in expected.into_iter().zip(&connections) {
        assert_eq!(read_out(client), (0, Err(error)), "{path:?}");
    }
}

fn a_response_that_is_cut_short_ends_as_its_server_ended_it() {
    const SIZE: usize = 3_000_000;
    let paths = Paths::start(Link::Clean, "");
    for head in ["HTTP/1.0 200 OK\r\n\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 9000000\r\n\r\n"] {
        for ending in [Ok(()), Err(ErrorKind::ConnectionReset)] {
            let [mut client, mut server] = paths.request("GET", "");
            scope(|scope| {
                scope.spawn(move || {
                    server.write_all(&[head.as_bytes(), &[7; SIZE]].concat()).unwrap();
                    wait_until("all is acknowledged", || unacknowledged(&server) == 0);
                    SockRef::from(&server).set_linger(ending.err().map(|_| Duration::ZERO)).unwrap();
                });
                read_head(&mut client);
                assert_eq!(read_out(&client), (SIZE, ending), "{head}");
            });
        }
    }
}

fn a_client_that_leaves_the_http_proxy_closes_the_servers_connection() {
    let paths = Paths::start(Link::Clean, "");
    for start_of_response in ["", "HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n"] {
        for ending in [Ok(()), Err(ErrorKind::ConnectionReset)] {
            let [mut client, mut server] = paths.request("GET", "");
            if !start_of_response.is_empty() {
                server.write_all(start_of_response.as_bytes()).unwrap();
                read_head(&mut client);
            }
            SockRef::from(&client).set_linger(ending.err().map(|_| Duration::ZERO)).unwrap();
            drop(client);
            assert_eq!(read_out(&server), (0, ending), "{start_of_response}");
        }
    }
}

fn a_client_that_resets_a_stalled_upload_through_the_http_proxy_resets_the_server() {
    let paths = Paths::start(Link::Clean, "");
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", paths.client.pid())).unwrap().count();
    let [mut client, server] = paths.request("PUT", "Content-Length: 900000000\r\n");
    client.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    while client.write(&[7; 65536]).is_ok() {}
    let with_client = descriptors();
    SockRef::from(&client).set_linger(Some(Duration::ZERO)).unwrap();
    drop(client);
    wait_until("the proxy has let go of the client", || descriptors() < with_client);
    assert_eq!(read_out(&server).1, Err(ErrorKind::ConnectionReset));
}

fn exec_gets_its_network_back_after_a_restart_and_its_old_connections_are_reset() {
    let mut paths = Paths::start(Link::Clean, "");
    for signal in [SIGTERM, SIGKILL] {
        let [old, _server] = paths.connect(Path::Exec);
        paths.client.stop(signal);
        assert_eq!(read_out(&old), RESET);
        paths.restart_client();
        let [client, server] = paths.connect(Path::Exec);
        transfer((server, client), 1);
    }
    let name = format!("nsenter -t {} -n -m getent hosts n3", paths.command.pid());
    assert!(succeed(&mut shell(&name)).contains("fd44::3"));

    let network = std::fs::read_link(format!("/proc/{}/ns/net", paths.command.pid())).unwrap();
    let is_in_network = |process: std::fs::DirEntry| {
        std::fs::read_link(process.path().join("ns/net")).is_ok_and(|its| its == network)
    };
    let count = || std::fs::read_dir("/proc").unwrap().flatten().map(is_in_network).filter(|&is| is).count();
    assert_eq!(count(), 2);
    paths.command.stop(SIGKILL);
    wait_until("the watcher has ended with its command", || count() == 0);
}
