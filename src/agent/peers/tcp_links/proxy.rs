//! Has an HTTP or SOCKS5 proxy connect us to a peer (`peer_proxy`).

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use data_encoding::BASE64;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::socks;
use crate::config::{PeerProxy, ProxyProtocol};
use crate::stack::HostPort;

/// No host has an address in this /64 (RFC 6666).
const DISCARD_PREFIX: Ipv6Addr = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 0);
const MAX_RESPONSE_HEAD: usize = 16 << 10;

/// Returns an address that stands for a peer whose name only the proxy can resolve.
pub fn placeholder_for(peer: &HostPort) -> SocketAddr {
    let mut hasher = DefaultHasher::new();
    peer.host.hash(&mut hasher);
    (Ipv6Addr::from_bits(DISCARD_PREFIX.to_bits() | u128::from(hasher.finish())), peer.port).into()
}

pub fn is_placeholder(address: SocketAddr) -> bool {
    matches!(address.ip(), IpAddr::V6(address) if (address.to_bits() ^ DISCARD_PREFIX.to_bits()) >> u64::BITS == 0)
}

/// Asks the proxy at the other end of `stream` to connect it to `peer`.
pub async fn request_tunnel(stream: &mut TcpStream, proxy: &PeerProxy, peer: &HostPort) -> io::Result<()> {
    match proxy.protocol {
        ProxyProtocol::Http => request_by_http(stream, proxy, peer).await,
        ProxyProtocol::Socks5 => socks::request_tunnel(stream, proxy, peer).await,
    }
}

/// This is the CONNECT method of RFC 9110 section 9.3.6.
async fn request_by_http(stream: &mut TcpStream, proxy: &PeerProxy, peer: &HostPort) -> io::Result<()> {
    let mut request = format!("CONNECT {peer} HTTP/1.1\r\nHost: {peer}\r\n");
    if let Some(credentials) = &proxy.credentials {
        let token = BASE64.encode(format!("{}:{}", credentials.user, credentials.password).as_bytes());
        request += &format!("Proxy-Authorization: Basic {token}\r\n");
    }
    stream.write_all((request + "\r\n").as_bytes()).await?;

    // It is read byte by byte, since what follows it is the peer's.
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && !head.ends_with(b"\n\n") {
        if head.len() == MAX_RESPONSE_HEAD {
            return Err(io::Error::other("its response is too long"));
        }
        head.push(stream.read_u8().await?);
    }
    let head = String::from_utf8_lossy(&head);
    let status =
        head.strip_prefix("HTTP/").and_then(|rest| rest.split_whitespace().nth(1)?.parse::<u16>().ok());
    Err(io::Error::other(match status {
        Some(200..300) => return Ok(()),
        Some(403) => "it answers 403; many proxies allow only port 443".into(),
        Some(status @ (401 | 407)) => format!("it answers {status}, and so wants another name and password"),
        Some(status) => format!("it answers {status}"),
        None => "it does not speak HTTP".into(),
    }))
}
