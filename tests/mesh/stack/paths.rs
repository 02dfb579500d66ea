//! Every way in which a client on n1 can reach a server through the userspace stack of n3.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::support::*;

pub const GATEWAY: usize = 3;
/// The port of the server on the Internet, of the forward to it, and of the server that the gateway exposes.
pub const PORT: u16 = 7000;
pub const PROXY: &str = "127.0.0.1:1080";
const BAD_WIRE_PORT: u16 = 7999;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// From the gateway's host to the server, with only the kernel between them.
    Direct,
    Tun,
    Exec,
    Socks,
    /// A request to the HTTP proxy that switches protocols.
    Http,
    Connect,
    Forward,
    /// From the client's TUN to a port on the gateway's ::1.
    Expose,
}

pub const THROUGH_TUNHOP: [Path; 7] =
    [Path::Tun, Path::Exec, Path::Socks, Path::Http, Path::Connect, Path::Forward, Path::Expose];

/// What lies between the client and the gateway.
#[derive(Clone, Copy)]
pub enum Link {
    /// A member that relays.
    Clean,
    /// A wire with loss, duplication and reordering.
    Bad,
}

/// A client, a gateway, and the servers' listeners.
pub struct Paths {
    pub client: Background,
    pub gateway: Background,
    _relay: Option<Background>,
    _wire: Option<BadWire>,
    /// The command of `exec`, in whose network the clients of that path are.
    pub command: Background,
    client_network: File,
    gateway_network: File,
    command_network: File,
    server: TcpListener,
    exposed_server: TcpListener,
    client_flags: String,
    pub net: Internet,
}

impl Paths {
    /// Starts the agents. Both get `flags` too.
    pub fn start(link: Link, flags: &str) -> Self {
        require(&["setpriv", "busybox", "dnsmasq", "nft", "ping"]);
        let net = Internet::new();
        for node in [INTERNET, 5] {
            // The agents' own attempts at direct paths would use up the ICMP errors that a test waits for.
            net.sh(node, "cd /proc/sys/net; echo 0 | tee ipv4/icmp_ratelimit ipv6/icmp/ratelimit");
        }
        let gateway = net.start(GATEWAY, &format!("{EXIT} --expose {PORT}/tcp,{PORT}/udp {flags}"));
        let routes = if is_portable() { "" } else { "--install-routes" };
        let mut client_flags =
            format!("--exit auto {routes} --proxy {PROXY} --forward {PORT}={SERVER_V4}:{PORT} {flags}");
        let (relay, wire) = match link {
            Link::Clean => (Some(net.start(2, "--no-tun")), None),
            Link::Bad => {
                client_flags += &format!(" --peer 198.18.0.3:{BAD_WIRE_PORT}");
                (None, Some(BadWire::start(&net, 2, BAD_WIRE_PORT, "198.18.0.19:6980".parse().unwrap())))
            }
        };
        let client = start_client(&net, &client_flags);
        // The portable back end has no `exec`, so there that path is the TUN's, over IPv6.
        let exec = if is_portable() { "" } else { "tunhop exec --" };
        let command = format!("{exec} sh -c 'echo inside; exec sleep 600'");
        let command = Background::spawn(&mut net.command_as("", CLIENT, &command));
        command.wait_for_log("inside");
        let this_network = || File::open("/proc/thread-self/ns/net").unwrap();
        Self {
            client_network: net.within(CLIENT, this_network),
            gateway_network: net.within(GATEWAY, this_network),
            command_network: File::open(format!("/proc/{}/ns/net", command.pid())).unwrap(),
            server: net.within(INTERNET, || TcpListener::bind(("::", PORT)).unwrap()),
            exposed_server: net.within(GATEWAY, || TcpListener::bind(("::1", PORT)).unwrap()),
            client,
            gateway,
            _relay: relay,
            _wire: wire,
            command,
            client_flags,
            net,
        }
    }

    /// Starts the client's agent again, after it has stopped.
    pub fn restart_client(&mut self) {
        self.client = start_client(&self.net, &self.client_flags);
    }

    /// Runs `work` on the network in which the client of `path` is.
    pub fn within<T: Send>(&self, path: Path, work: impl FnOnce() -> T + Send) -> T {
        let network = match path {
            Path::Direct => &self.gateway_network,
            Path::Exec => &self.command_network,
            _ => &self.client_network,
        };
        in_network(network, work)
    }

    /// Returns the client's and the server's end of a new connection. Nothing waits for ever on either.
    pub fn connect(&self, path: Path) -> [TcpStream; 2] {
        let address: SocketAddr = match path {
            Path::Direct | Path::Tun => format!("{SERVER_V4}:{PORT}"),
            Path::Exec => format!("[{SERVER_V6}]:{PORT}"),
            Path::Socks | Path::Http | Path::Connect => PROXY.into(),
            Path::Forward => format!("127.0.0.1:{PORT}"),
            Path::Expose => format!("10.44.0.{GATEWAY}:{PORT}"),
        }
        .parse()
        .unwrap();
        let mut client =
            patient(self.within(path, || TcpStream::connect_timeout(&address, PATIENCE).unwrap()));
        client.write_all(&request_for(path)).unwrap();
        let listener = if path == Path::Expose { &self.exposed_server } else { &self.server };
        let mut server = accept(listener);
        match path {
            Path::Socks => client.read_exact(&mut [0; 12]).unwrap(),
            Path::Connect => assert!(read_head(&mut client).starts_with("HTTP/1.1 200")),
            Path::Http => {
                assert!(read_head(&mut server).contains("Upgrade: raw\r\n"));
                server
                    .write_all(b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: raw\r\n\r\n")
                    .unwrap();
                assert!(read_head(&mut client).starts_with("HTTP/1.1 101"));
            }
            _ => {}
        }
        // Both ends know that the connection is open before any script can reset it.
        client.write_all(b"?").and_then(|()| server.read_exact(&mut [0])).unwrap();
        [client, server]
    }

    /// Returns both ends of a connection through the HTTP proxy, on which the server has read a request's
    /// head.
    pub fn request(&self, method: &str, headers: &str) -> [TcpStream; 2] {
        let mut client = patient(self.within(Path::Http, || TcpStream::connect(PROXY).unwrap()));
        write!(client, "{method} http://{SERVER_V4}:{PORT}/ HTTP/1.1\r\n{headers}\r\n").unwrap();
        let mut server = accept(&self.server);
        read_head(&mut server);
        [client, server]
    }
}

fn start_client(net: &Internet, flags: &str) -> Background {
    let client = net.start_as("", CLIENT, flags);
    if is_portable() {
        net.sh(CLIENT, "ip route add default dev tunhop0; ip route add ::/0 dev tunhop0");
    }
    net.wait_for_exit(Some("n3"));
    net.wait_for_ping(CLIENT, &format!("10.44.0.{GATEWAY}"));
    client
}

/// What the client says to the proxy.
fn request_for(path: Path) -> Vec<u8> {
    let target = format!("www.example.test:{PORT}");
    match path {
        // This is a greeting, and a CONNECT to a name (RFC 1928).
        Path::Socks => [&[5, 1, 0, 5, 1, 0, 3, 16][..], b"www.example.test", &PORT.to_be_bytes()].concat(),
        Path::Http => {
            format!("GET ws://{target}/ HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: raw\r\n\r\n").into()
        }
        Path::Connect => format!("CONNECT {target} HTTP/1.1\r\n\r\n").into(),
        _ => Vec::new(),
    }
}

/// Reads the head of an HTTP message, and nothing beyond it.
pub fn read_head(stream: &mut TcpStream) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        head.push(byte[0].into());
    }
    head
}
