//! The userspace gateway, reached through the proxy and through forwards.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};

use nix::sys::signal::SIGKILL;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        as_nobody_curl_fetches_by_name_and_no_host_changes,
        an_exit_passes_over_a_resolver_that_refuses,
        refusal_half_close_reset_and_bulk_data_all_pass_through,
        a_transfer_survives_loss_and_a_reader_that_stalls,
        udp_crosses_a_forward_and_a_socks_association_at_any_size,
        flows_are_bounded_for_each_member_and_idle_ones_expire,
        keepalives_keep_an_idle_forward_open_at_both_nodes,
        a_default_route_opens_nothing_private_and_an_announced_subnet_does,
        new_connections_move_when_an_exit_dies_or_loses_its_uplink,
        with_no_exit_asked_for_or_left_nothing_leaks_and_status_says_why,
        a_node_without_a_tun_answers_ping_and_lets_members_reach_what_it_exposes_by_name,
    ]
}

const PROXY: &str = "--proxy 127.0.0.1:1080";
const WHO_AM_I: &str = "curl -sS -m 3 -x socks5h://127.0.0.1:1080 http://www.example.test/cgi-bin/ip";

/// The client's end of its port 7000, which it has been told to forward.
fn dial_forward(net: &Internet) -> TcpStream {
    patient(net.within(CLIENT, || TcpStream::connect("127.0.0.1:7000").unwrap()))
}

fn forwarded_pair(net: &Internet, listener: &TcpListener) -> (TcpStream, TcpStream) {
    (dial_forward(net), accept(listener))
}

fn listen(net: &Internet, node: usize, address: &str) -> TcpListener {
    net.within(node, || TcpListener::bind(address).unwrap())
}

fn is_reset(mut stream: TcpStream) -> bool {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::ConnectionReset)
}

fn as_nobody_curl_fetches_by_name_and_no_host_changes() {
    require(&["setpriv", "curl", "busybox", "dnsmasq", "nft"]);
    let net = Internet::new();
    let before = net.kernel_state();
    let _agents = net.start_chain(PROXY, "");
    for proxy in ["-x socks5h://127.0.0.1:1080", "-x http://127.0.0.1:1080", "-p -x http://127.0.0.1:1080"] {
        let fetch = |host: &str| net.client(&format!("curl -sSf {proxy} http://{host}/cgi-bin/ip"));
        assert!(fetch("www.example.test").contains(VIA_N3));
        assert!(fetch(SERVER_V4).contains(VIA_N3));
        assert!(fetch("v6.example.test").contains("fd98:3::2"));
        assert!(fetch(&format!("[{SERVER_V6}]")).contains("fd98:3::2"));
    }
    for (version, seen) in [("-4", VIA_N3), ("-6", "fd98:3::2")].into_iter().filter(|_| !is_portable()) {
        let command = format!("tunhop exec -- curl -sSf {version} http://www.example.test/cgi-bin/ip");
        assert!(net.client(&command).contains(seen));
    }
    assert_eq!(
        net.client("curl -sS -x http://127.0.0.1:1080 www.example.test nowhere.test"),
        "hello\ntunhop: there is no such name\n"
    );
    let bad_port = net
        .client("curl -sS -x http://127.0.0.1:1080 --request-target http://www.example.test:99999/ a.test");
    assert!(bad_port.contains("the port is not a number"), "{bad_port}");
    assert_eq!(net.kernel_state(), before);
}

fn an_exit_passes_over_a_resolver_that_refuses() {
    require(&["setpriv", "curl", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let _refuser =
        net.spawn(3, "dnsmasq -d -C /dev/null --no-resolv --no-hosts --bind-interfaces -a 127.0.0.1");
    wait_until("it listens", || !net.sh(3, "ss -Hlun sport 53").is_empty());
    let _agents = net.start_chain(PROXY, &format!("--set announce.resolvers=127.0.0.1,{SERVER_V4}"));
    assert!(net.client(WHO_AM_I).contains(VIA_N3));
}

fn refusal_half_close_reset_and_bulk_data_all_pass_through() {
    require(&["setpriv", "curl", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let _agents = net.start_chain(&format!("{PROXY} --forward 7000=www.example.test:7000"), "");
    assert!(
        fail(&mut net.user(CLIENT, "curl -sS -x socks5h://127.0.0.1:1080 www.example.test:81"), 97)
            .contains("(5)")
    );
    if !is_portable() {
        let error = fail(&mut net.user(CLIENT, "tunhop exec -- curl -v www.example.test:81"), 7);
        assert!(error.contains("Connection refused"));
    }
    assert!(is_reset(dial_forward(&net)));

    let listener = listen(&net, INTERNET, "[::]:7000");
    for client_first in [true, false] {
        let (client, server) = forwarded_pair(&net, &listener);
        let (first, second) = if client_first { (client, server) } else { (server, client) };
        transfer_both_ways(first, second, 40);
    }
    let (mut client, mut server) = forwarded_pair(&net, &listener);
    // A reset during the handshake would make the forward try the name's other address.
    client.write_all(b"x").and_then(|()| server.read_exact(&mut [0])).unwrap();
    socket2::SockRef::from(&server).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(server);
    assert!(is_reset(client));
}

fn a_transfer_survives_loss_and_a_reader_that_stalls() {
    require(&["setpriv", "busybox", "dnsmasq", "nft"]);
    let net = Internet::new();
    let _agents = net.start_chain("--forward 7000=www.example.test:7000", "");
    let listener = listen(&net, INTERNET, "[::]:7000");
    let (mut client, mut server) = forwarded_pair(&net, &listener);
    server.set_write_timeout(Some(std::time::Duration::from_millis(1500))).unwrap();
    let written: usize = std::iter::from_fn(|| server.write(&[7; 65536]).ok()).take(4000).sum();
    assert!(written < 100 << 20, "nothing pushed back");
    server.shutdown(Shutdown::Write).unwrap();
    let mut received = Vec::new();
    client.read_to_end(&mut received).unwrap();
    assert!(received == vec![7; written]);

    net.filter(2, "input", "numgen inc mod 100 50 drop");
    transfer((client, server), 3);
}

fn udp_crosses_a_forward_and_a_socks_association_at_any_size() {
    require(&["setpriv", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let _agents = net.start_chain(&format!("{PROXY} --forward 7000=v6.example.test:7000/udp"), "");
    let client = udp_socket(&net, CLIENT, "127.0.0.1:0");
    let echo = |server: &std::net::UdpSocket, to: SocketAddr, headers: (&[u8], &[u8])| {
        for size in [0, 1, 1400, 20_000] {
            client.send_to(&[headers.0, &vec![3; size]].concat(), to).unwrap();
            let gateway = server.peek_from(&mut [0]).unwrap().1;
            server.send_to(&receive(server), gateway).unwrap();
            assert_eq!(receive(&client), [headers.1, &vec![3; size]].concat());
        }
    };
    echo(
        &udp_socket(&net, INTERNET, &format!("[{SERVER_V6}]:7000")),
        "127.0.0.1:7000".parse().unwrap(),
        (&[], &[]),
    );

    let mut control = patient(net.within(CLIENT, || TcpStream::connect("127.0.0.1:1080").unwrap()));
    // RFC 1928: a greeting with no authentication, then UDP ASSOCIATE. The last two bytes back are the port.
    control.write_all(&[5, 1, 0, 5, 3, 0, 1, 0, 0, 0, 0, 0, 0]).unwrap();
    let mut replies = [0; 12];
    control.read_exact(&mut replies).unwrap();
    let relay = SocketAddr::from(([127, 0, 0, 1], u16::from_be_bytes([replies[10], replies[11]])));
    // This is the header of a SOCKS datagram to port 9 of a name (RFC 1928 section 7).
    let by_name = [&[0, 0, 0, 3, 16][..], b"www.example.test", &[0, 9]].concat();
    echo(
        &udp_socket(&net, INTERNET, &format!("{SERVER_V4}:9")),
        relay,
        (&by_name, &[0, 0, 0, 1, 203, 0, 113, 10, 0, 9]),
    );
}

fn flows_are_bounded_for_each_member_and_idle_ones_expire() {
    require(&["setpriv", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let forwards = format!("--forward 7000={SERVER_V4}:7000 --forward 7000={SERVER_V4}:7000/udp");
    let agents = net.start_chain(&forwards, "--set announce.flows_per_member=3");
    let listener = listen(&net, INTERNET, "[::]:7000");
    let held = [(); 3].map(|()| forwarded_pair(&net, &listener));
    assert!(is_reset(dial_forward(&net)));
    assert_eq!(net.status(3)["drops"]["over_limit"], 1);
    drop((held, agents));

    let _agents = net.start_chain(&forwards, "--set announce.tcp_timeout=2s --set announce.udp_timeout=2s");
    let (client, server) = forwarded_pair(&net, &listener);
    let sender = udp_socket(&net, CLIENT, "127.0.0.1:0");
    let receiver = udp_socket(&net, INTERNET, "[::]:7000");
    sender.send_to(b"once", "127.0.0.1:7000").unwrap();
    let outside_port = receiver.peek_from(&mut [0; 4]).unwrap().1.port();
    let show_socket = format!("ss -Huan sport {outside_port}");
    assert_eq!(receive(&receiver), b"once");
    assert!(is_reset(client));
    assert!(is_reset(server));
    wait_until("the gateway has closed its UDP socket", || net.sh(3, &show_socket).is_empty());
}

fn keepalives_keep_an_idle_forward_open_at_both_nodes() {
    require(&["setpriv", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let timeout = "--set announce.tcp_timeout=70s";
    let _agents = net.start_chain(&format!("--forward 7000={SERVER_V4}:7000 {timeout}"), timeout);
    let (mut client, server) = forwarded_pair(&net, &listen(&net, INTERNET, "[::]:7000"));
    // The read ends early only if the connection does.
    client.set_read_timeout(Some(std::time::Duration::from_secs(75))).unwrap();
    assert_eq!(client.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    transfer_both_ways(client, server, 1);
}

fn a_default_route_opens_nothing_private_and_an_announced_subnet_does() {
    require(&["setpriv", "curl", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let private = ["192.168.7.1", "172.16.7.1", "100.64.7.1", "169.254.7.1", "[fd77::1]"];
    for address in private.iter().chain(&["192.168.8.1"]) {
        net.sh(INTERNET, &format!("ip address add {} dev lo", address.trim_matches(['[', ']'])));
        assert_eq!(net.sh(3, &format!("curl -sS http://{address}/")), "hello\n");
    }
    let _on_the_gateway = net.spawn(3, "busybox httpd -f -p 80 -h www");
    let _agents = net.start_chain(PROXY, "--announce 192.168.8.0/24");
    for address in private.iter().chain(&["127.0.0.1", "[::1]", "[::ffff:127.0.0.1]", "0.0.0.0", "n3"]) {
        fail(
            &mut net.user(
                CLIENT,
                &format!("curl -sS --noproxy '' -x socks5h://127.0.0.1:1080 http://{address}/"),
            ),
            97,
        );
    }
    assert_eq!(net.client("curl -sS -x socks5h://127.0.0.1:1080 http://192.168.8.1/"), "hello\n");
}

fn new_connections_move_when_an_exit_dies_or_loses_its_uplink() {
    require(&["setpriv", "curl", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let checked = format!("--set announce.health_check={SERVER_V4}:80");
    let [_client, _relay, mut n3] = net.start_chain(PROXY, "");
    let goes_via = |gateway: &str| {
        wait_until(&format!("connections leave from {gateway}"), || {
            text(&net.user(CLIENT, WHO_AM_I).output().unwrap()).contains(gateway)
        });
    };
    goes_via(VIA_N3);
    let _others = [net.start(6, "--no-tun"), net.start(5, &format!("{EXIT} {checked}"))];
    let is_on_offer =
        |node| wait_until("it announces", || net.status(node)["announced"].as_array().unwrap().len() == 2);
    is_on_offer(5);

    net.sh(INTERNET, "ip link set to-n3 down");
    goes_via(VIA_N5);
    assert_eq!(net.status(3)["withdrawn"], serde_json::json!(["0.0.0.0/0", "::/0"]));
    net.sh(INTERNET, "ip link set to-n3 up");
    is_on_offer(3);
    assert!(net.client(WHO_AM_I).contains(VIA_N5), "the client left an exit that works");

    net.run("cut n4 n5");
    goes_via(VIA_N3);
    net.run("heal n4 n5");
    is_on_offer(5);
    n3.stop(SIGKILL);
    goes_via(VIA_N5);
}

fn with_no_exit_asked_for_or_left_nothing_leaks_and_status_says_why() {
    require(&["setpriv", "curl", "busybox", "dnsmasq", "nft"]);
    let net = Internet::new();
    // The client has an uplink of its own, which it must not use.
    net.sh(CLIENT, "ip route add default via 198.18.0.11");
    net.filter(CLIENT, "output", &format!("ip daddr {SERVER_V4} counter"));
    let assert_cut_off = |reason: &str| {
        for command in
            ["curl -x socks5h://127.0.0.1:1080", "curl -fx http://127.0.0.1:1080", "tunhop exec -- curl"]
        {
            assert!(["www.example.test", SERVER_V4].iter().all(|host| {
                !net.user(CLIENT, &format!("{command} {host}")).output().unwrap().status.success()
            }));
        }
        assert!(net.client("tunhop status").contains(reason));
        assert!(net.sh(CLIENT, "nft list ruleset").contains("counter packets 0 "));
    };
    let [client, _relay, mut gateway] = net.start_chain(PROXY, "");
    drop(client);
    let unasked = net.start(CLIENT, &format!("--no-tun {PROXY}"));
    wait_until("the mesh is whole", || net.status(CLIENT)["reachable"] == 2);
    assert_cut_off("`gateways.exit` is none");
    drop(unasked);

    let _client = net.start(CLIENT, &format!("--no-tun {PROXY} --exit n3"));
    net.wait_for_exit(Some("n3"));
    gateway.stop(nix::sys::signal::SIGTERM);
    net.wait_for_exit(None);
    assert_cut_off("n3 is not reachable");
}

fn a_node_without_a_tun_answers_ping_and_lets_members_reach_what_it_exposes_by_name() {
    require(&["setpriv", "curl", "dig", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let _servers = [80, 81].map(|port| net.spawn(3, &format!("busybox httpd -f -p 127.0.0.1:{port} -h www")));
    let flags = format!("{PROXY} --forward 7000=n3:80 --forward 7000=n3.mesh.internal:9/udp --set dns=5353");
    let _agents = net.start_chain(&flags, "--expose 80/tcp,9/udp");
    for command in [
        "curl -sS -x socks5h://127.0.0.1:1080 n3",
        "curl -sS 127.0.0.1:7000",
        "tunhop exec -- curl -sS -6 N3.mesh.internal",
    ] {
        assert_eq!(net.client(command), "hello\n");
    }
    fail(&mut net.user(CLIENT, "tunhop exec -- curl n3:81"), 7);
    net.client("tunhop exec -- sh -ec 'ping -4 -c1 n3; ping -6 -c1 -s 3000 n2'");
    let sender = udp_socket(&net, CLIENT, "127.0.0.1:0");
    let receiver = udp_socket(&net, 3, "127.0.0.1:9");
    sender.send_to(b"hello", "127.0.0.1:7000").unwrap();
    assert_eq!(receive(&receiver), b"hello");

    let dig = |question: &str| net.client(&format!("dig -p 5353 @127.0.0.1 {question}"));
    assert_eq!(
        dig("+short n2.mesh.internal n2.mesh.internal AAAA www.example.test"),
        format!("10.44.0.2\nfd44::2\n{SERVER_V4}\n")
    );
    assert!(dig("n9.mesh.internal").contains("NXDOMAIN"));
}
