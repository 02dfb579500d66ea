//! Two whole stacks, joined back to back, between sockets on the host's loopback.
//!
//! n1 has the proxy, the forwards and the DNS server. n2 exposes ports and is n1's exit. Neither has a TUN.

mod dns;
mod http;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::{LocalSet, spawn_local};

use super::*;
use crate::forward::AddressBook;
use crate::packet::{Offload, for_each_finished_packet};
use crate::testing::{host, identity, secret};
use crate::trust::Certificate;

const ANY_PORT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);
/// A test that takes this long has hung.
const TEST_TIMEOUT: Duration = Duration::from_secs(60);

/// A wire that leads straight into the other stack.
struct BackToBack {
    book: Arc<AddressBook>,
    other: Arc<Switch>,
}

impl Wire for BackToBack {
    fn book(&self) -> Arc<AddressBook> {
        self.book.clone()
    }

    fn send(&self, offload: Offload, packet: &mut [u8]) {
        let enqueue = |finished: &[u8]| self.other.enqueue_received(Offload::None, finished).unwrap();
        for_each_finished_packet(offload, packet, &mut Vec::new(), enqueue).unwrap();
    }

    fn flush(&self) {}

    fn give_to_host(&self, _: Offload, _: &[u8]) {
        panic!("there is no TUN");
    }
}

fn settings(expose: Vec<Port>, resolvers: Vec<SocketAddr>) -> Settings {
    let gateway = GatewaySettings {
        in_userspace: true,
        resolvers,
        flows_per_member: 16,
        tcp_timeout: TEST_TIMEOUT,
        udp_timeout: TEST_TIMEOUT,
    };
    Settings { gateway, expose, proxy: None, dns: None, forwards: Vec::new() }
}

fn wire(own: &Arc<Certificate>, peer: &Arc<Certificate>, peer_switch: &Arc<Switch>) -> Box<dyn Wire> {
    let mut book = AddressBook::new(own.clone());
    book.members.extend(peer.addresses().map(|address| (address, peer.id)));
    book.names.insert(peer.name().to_string(), peer.clone());
    book.exit = Some(host(2));
    Box::new(BackToBack { book: Arc::new(book), other: peer_switch.clone() })
}

/// Starts both stacks. Their tasks keep them running.
fn start(n1_listeners: Listeners, n2_settings: Settings) {
    let [n1, n2] = [1, 2].map(|number| identity(&secret(), number).certificate);
    let (switch1, arrivals1) = Switch::new(n1.clone(), SwitchSettings { has_tun: false, is_gateway: true });
    let (switch2, arrivals2) = Switch::new(n2.clone(), SwitchSettings { has_tun: false, is_gateway: true });
    switch2.set_answers_dns(true);
    let wire1 = wire(&n1, &n2, &switch2);
    let wire2 = wire(&n2, &n1, &switch1);
    let stack1 = Stack::start(
        settings(Vec::new(), Vec::new()),
        wire1,
        switch1,
        Arc::default(),
        arrivals1,
        n1_listeners,
    );
    // A stack listens for as long as its handle lives.
    std::mem::forget(stack1.unwrap());
    Stack::start(n2_settings, wire2, switch2, Arc::default(), arrivals2, Listeners::default()).unwrap();
}

/// Starts both stacks, and returns the address of n1's proxy.
fn start_with_proxy(expose: Vec<Port>) -> SocketAddr {
    let listener = std::net::TcpListener::bind(ANY_PORT).unwrap();
    let address = listener.local_addr().unwrap();
    start(Listeners { proxy: Some(listener), ..Listeners::default() }, settings(expose, Vec::new()));
    address
}

fn run(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    LocalSet::new().block_on(&runtime, async { tokio::time::timeout(TEST_TIMEOUT, test).await }).unwrap();
}

/// Starts a server that reads one client's bytes to their end, and only then sends them back.
/// Returns its port.
async fn spawn_tcp_echo() -> u16 {
    let listener = TcpListener::bind(ANY_PORT).await.unwrap();
    let port = listener.local_addr().unwrap().port();
    spawn_local(async move {
        let (mut client, _) = listener.accept().await.unwrap();
        let mut bytes = Vec::new();
        client.read_to_end(&mut bytes).await.unwrap();
        client.write_all(&bytes).await.unwrap();
    });
    port
}

/// Starts a server that answers each datagram with what `answer` makes of it.
async fn spawn_udp_server(answer: fn(Vec<u8>) -> Vec<u8>) -> SocketAddr {
    let socket = UdpSocket::bind(ANY_PORT).await.unwrap();
    let address = socket.local_addr().unwrap();
    spawn_local(async move {
        loop {
            let (datagram, client) = sockets::receive_from(&socket).await.unwrap();
            socket.send_to(&answer(datagram), client).await.unwrap();
        }
    });
    address
}

async fn ask_udp(server: SocketAddr, datagram: &[u8]) -> Vec<u8> {
    let socket = sockets::connect_udp(server).await.unwrap();
    socket.send(datagram).await.unwrap();
    let (reply, _) = sockets::receive_from(&socket).await.unwrap();
    reply
}

/// Sends `bytes`, closes the sending direction, and returns all that comes back.
async fn exchange(mut stream: TcpStream, bytes: &[u8]) -> Vec<u8> {
    stream.write_all(bytes).await.unwrap();
    stream.shutdown().await.unwrap();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).await.unwrap();
    reply
}

/// Sends a SOCKS5 CONNECT for a port of n2's. Returns the connection and the reply's code.
async fn socks_connect(proxy: SocketAddr, port: u16) -> (TcpStream, u8) {
    let mut stream = TcpStream::connect(proxy).await.unwrap();
    stream.write_all(b"\x05\x01\x00").await.unwrap();
    assert_eq!(stream.read_u16().await.unwrap(), 0x0500);
    stream.write_all(&[&b"\x05\x01\x00\x03\x02n2"[..], &port.to_be_bytes()].concat()).await.unwrap();
    let mut reply = [0; 10];
    stream.read_exact(&mut reply).await.unwrap();
    (stream, reply[1])
}

#[test]
fn a_tcp_forward_carries_more_than_its_buffers_hold_and_passes_half_close_on() {
    run(async {
        let port = spawn_tcp_echo().await;
        let listener = std::net::TcpListener::bind(ANY_PORT).unwrap();
        let forward = listener.local_addr().unwrap();
        let tcp_forwards = vec![(listener, HostPort { host: "n2".into(), port })];
        start(
            Listeners { tcp_forwards, ..Listeners::default() },
            settings(vec![Port(port, Protocol::Tcp)], Vec::new()),
        );

        let sent: Vec<u8> = (0..5_000_000u32).map(|index| (index % 251) as u8).collect();
        let received = exchange(TcpStream::connect(forward).await.unwrap(), &sent).await;
        assert_eq!(received.len(), sent.len());
        assert!(received == sent, "the bytes differ");
    });
}

#[test]
fn a_udp_forward_carries_datagrams_that_need_fragments_in_both_families() {
    for target in ["10.44.0.2", "fd44::2"] {
        run(async {
            let port = spawn_udp_server(|datagram| datagram).await.port();
            let socket = std::net::UdpSocket::bind(ANY_PORT).unwrap();
            let forward = socket.local_addr().unwrap();
            let udp_forwards = vec![(socket, HostPort { host: target.into(), port })];
            let n2_settings = settings(vec![Port(port, Protocol::Udp)], Vec::new());
            start(Listeners { udp_forwards, ..Listeners::default() }, n2_settings);

            assert_eq!(ask_udp(forward, b"short").await, b"short");
            assert_eq!(ask_udp(forward, &[7; 5000]).await, [7; 5000]);
        });
    }
}

#[test]
fn socks_reaches_an_exposed_port_and_is_refused_at_another() {
    const SUCCEEDED: u8 = 0;
    const CONNECTION_REFUSED: u8 = 5;
    run(async {
        let exposed = spawn_tcp_echo().await;
        let hidden = spawn_tcp_echo().await;
        let proxy = start_with_proxy(vec![Port(exposed, Protocol::Tcp)]);

        let (stream, code) = socks_connect(proxy, exposed).await;
        assert_eq!(code, SUCCEEDED);
        assert_eq!(exchange(stream, b"hello").await, b"hello");
        let (_, code) = socks_connect(proxy, hidden).await;
        assert_eq!(code, CONNECTION_REFUSED);
    });
}
