//! UDP through an exit, as RFC 4787 wants it.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};

use super::paths::*;
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_socket_has_one_outside_port_and_hears_from_the_addresses_that_it_has_sent_to,
        two_sockets_behind_one_exit_reach_each_other_at_their_outside_ports,
        a_closed_port_is_reported_and_a_narrow_path_is_too,
        thousands_of_short_exchanges_shut_out_neither_a_connection_nor_a_call,
        an_exposed_udp_port_reaches_a_service_on_either_loopback_address,
    ]
}

const SECOND_SERVER: &str = "203.0.113.11";
const STRANGER: &str = "203.0.113.12";
/// Every path on which one socket can talk to several hosts.
const PATHS: [Path; 3] = [Path::Tun, Path::Exec, Path::Socks];

/// A client's socket on one of the paths.
struct Client {
    socket: UdpSocket,
    /// For SOCKS: the connection that holds the association, and the relay's address.
    association: Option<(TcpStream, SocketAddr)>,
}

impl Client {
    fn open(paths: &Paths, path: Path) -> Self {
        let socket = paths.within(path, || UdpSocket::bind("0.0.0.0:0").unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let association = (path == Path::Socks).then(|| {
            let mut control = patient(paths.within(path, || TcpStream::connect(PROXY).unwrap()));
            // This is a greeting, and UDP ASSOCIATE (RFC 1928). The last two bytes back are the port.
            control.write_all(&[5, 1, 0, 5, 3, 0, 1, 0, 0, 0, 0, 0, 0]).unwrap();
            let mut replies = [0; 12];
            control.read_exact(&mut replies).unwrap();
            (control, ([127, 0, 0, 1], u16::from_be_bytes([replies[10], replies[11]])).into())
        });
        Self { socket, association }
    }

    fn send(&self, payload: &[u8], to: SocketAddr) {
        match &self.association {
            Some((_, relay)) => self.socket.send_to(&[&socks_header(to), payload].concat(), relay),
            None => self.socket.send_to(payload, to),
        }
        .unwrap();
    }

    /// Asserts that the next datagram is this one.
    #[track_caller]
    fn expect(&self, payload: &[u8], from: SocketAddr) {
        if self.association.is_some() {
            return assert_eq!(receive(&self.socket), [&socks_header(from), payload].concat());
        }
        assert_eq!(source_of_next(&self.socket), from);
        assert_eq!(receive(&self.socket), payload);
    }

    /// Sends to `server`, and returns the address that it sees.
    fn outside_address(&self, server: &UdpSocket) -> SocketAddr {
        self.send(b"who am I?", server.local_addr().unwrap());
        let outside = source_of_next(server);
        receive(server);
        outside
    }
}

fn socks_header(address: SocketAddr) -> Vec<u8> {
    let IpAddr::V4(ip) = address.ip() else { panic!("only IPv4 is used here") };
    [&[0, 0, 0, 1][..], &ip.octets(), &address.port().to_be_bytes()].concat()
}

fn source_of_next(socket: &UdpSocket) -> SocketAddr {
    socket.peek_from(&mut [0]).expect("no datagram came").1
}

fn server(paths: &Paths, address: &str) -> UdpSocket {
    udp_socket(&paths.net, INTERNET, &format!("{address}:0"))
}

fn a_socket_has_one_outside_port_and_hears_from_the_addresses_that_it_has_sent_to() {
    let paths = Paths::start(Link::Clean, "");
    paths
        .net
        .sh(INTERNET, &format!("ip address add {SECOND_SERVER} dev lo; ip address add {STRANGER} dev lo"));
    let [first, other_port, second, stranger] =
        [SERVER_V4, SERVER_V4, SECOND_SERVER, STRANGER].map(|address| server(&paths, address));
    for path in PATHS {
        let client = Client::open(&paths, path);
        let outside = client.outside_address(&first);
        assert_eq!(client.outside_address(&second), outside, "{path:?}");

        let unreachables = || paths.net.sh(GATEWAY, "nstat -asz IcmpInDestUnreachs");
        let before = unreachables();
        client.send(b"nobody listens", format!("{SERVER_V4}:9").parse().unwrap());
        wait_until("the ICMP error has come", || unreachables() != before);
        assert_eq!(client.outside_address(&first), outside, "{path:?}");

        stranger.send_to(b"unasked", outside).unwrap();
        for known in [&other_port, &second] {
            known.send_to(b"welcome", outside).unwrap();
            client.expect(b"welcome", known.local_addr().unwrap());
        }
    }
}

fn two_sockets_behind_one_exit_reach_each_other_at_their_outside_ports() {
    let paths = Paths::start(Link::Clean, "");
    let rendezvous = server(&paths, SERVER_V4);
    let [caller, called] = [Path::Exec, Path::Socks].map(|path| Client::open(&paths, path));
    let [caller_outside, called_outside] =
        [&caller, &called].map(|client| client.outside_address(&rendezvous));
    called.send(b"punch", caller_outside);
    wait_until("the first datagram has been turned away", || {
        paths.net.status(GATEWAY)["drops"]["firewall"] == 1
    });
    caller.send(b"ring", called_outside);
    called.expect(b"ring", caller_outside);
    called.send(b"hello", caller_outside);
    caller.expect(b"hello", called_outside);
}

fn a_closed_port_is_reported_and_a_narrow_path_is_too() {
    let paths = Paths::start(Link::Clean, "");
    for target in [SERVER_V4, SERVER_V6] {
        let socket = paths.within(Path::Exec, || UdpSocket::bind("[::]:0").unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.connect((target, 9)).and_then(|()| socket.send(b"anyone?")).unwrap();
        assert_eq!(
            socket.recv(&mut [0]).unwrap_err().kind(),
            std::io::ErrorKind::ConnectionRefused,
            "{target}"
        );
    }

    paths.net.sh(GATEWAY, "ip link set to-n4 mtu 1300");
    let server = server(&paths, SERVER_V4);
    let client = Client::open(&paths, Path::Tun);
    client.send(&[7; 1350], server.local_addr().unwrap());
    assert_eq!(receive(&server), [7; 1350]);
    let route = || paths.net.sh(CLIENT, &format!("ip route get {SERVER_V4}"));
    wait_until("the client knows the path's MTU", || route().contains("mtu 1300"));
}

fn thousands_of_short_exchanges_shut_out_neither_a_connection_nor_a_call() {
    // This is more than the flows of one member, and more than the ports of the client's stack.
    const EXCHANGES: u16 = 4700;
    let paths = Paths::start(Link::Clean, &format!("--forward {PORT}={SERVER_V4}:{PORT}/udp"));
    let server = udp_socket(&paths.net, INTERNET, &format!("{SERVER_V4}:{PORT}"));
    let call = Client::open(&paths, Path::Exec);
    let outside = call.outside_address(&server);
    for (path, target) in [(Path::Exec, SERVER_V4), (Path::Forward, "127.0.0.1")] {
        paths.within(path, || {
            for port in 20_000..20_000 + EXCHANGES {
                let socket = UdpSocket::bind(("0.0.0.0", port)).unwrap();
                socket.set_read_timeout(Some(PATIENCE)).unwrap();
                socket.send_to(b"question", (target, PORT)).unwrap();
                server.send_to(b"answer", server.recv_from(&mut [0]).unwrap().1).unwrap();
                assert_eq!(receive(&socket), b"answer");
                if port.is_multiple_of(500) {
                    assert_eq!(call.outside_address(&server), outside);
                }
            }
        });
        let [client, server] = paths.connect(path);
        transfer((client, server), 1);
    }
}

fn an_exposed_udp_port_reaches_a_service_on_either_loopback_address() {
    let paths = Paths::start(Link::Clean, "");
    let client = Client::open(&paths, Path::Tun);
    let exposed = format!("10.44.0.{GATEWAY}:{PORT}").parse().unwrap();
    for address in ["[::1]", "127.0.0.1"] {
        let service = udp_socket(&paths.net, GATEWAY, &format!("{address}:{PORT}"));
        client.send(b"first", exposed);
        client.send(b"second", exposed);
        service.send_to(b"reply", source_of_next(&service)).unwrap();
        assert_eq!([receive(&service), receive(&service)], [&b"first"[..], b"second"]);
        client.expect(b"reply", exposed);
    }
}
