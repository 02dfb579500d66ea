//! The client's side of a SOCKS5 CONNECT (RFC 1928), with a name and password (RFC 1929).
//!
//! The client of fast-socks5 1.0.0 is not used, since it panics on a reply code that it does not know.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::config::PeerProxy;
use crate::stack::HostPort;

const VERSION: u8 = 5;
const PASSWORD_VERSION: u8 = 1;
const NO_AUTHENTICATION: u8 = 0;
const BY_PASSWORD: u8 = 2;
const CONNECT: u8 = 1;
const RESERVED: u8 = 0;
const SUCCEEDED: u8 = 0;
const NOT_ALLOWED: u8 = 2;

// These are the types of address.
const IPV4: u8 = 1;
const DOMAIN_NAME: u8 = 3;
const IPV6: u8 = 4;

/// Asks the proxy at the other end of `stream` to connect it to `peer`, and reads no more than its reply.
pub async fn request_tunnel(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    proxy: &PeerProxy,
    peer: &HostPort,
) -> io::Result<()> {
    let methods: &[u8] =
        if proxy.credentials.is_some() { &[NO_AUTHENTICATION, BY_PASSWORD] } else { &[NO_AUTHENTICATION] };
    let is_admitted =
        match (exchange(stream, &[vec![VERSION], with_length(methods)?]).await?, &proxy.credentials) {
            ([VERSION, NO_AUTHENTICATION], _) => true,
            ([VERSION, BY_PASSWORD], Some(credentials)) => {
                let user = with_length(credentials.user.as_bytes())?;
                let password = with_length(credentials.password.as_bytes())?;
                let [_, status] = exchange(stream, &[vec![PASSWORD_VERSION], user, password]).await?;
                status == SUCCEEDED
            }
            ([VERSION, _], _) => false,
            _ => return Err(not_socks()),
        };
    if !is_admitted {
        return Err(io::Error::other("it wants another name and password"));
    }

    let (address_type, address) = match peer.host.parse() {
        Ok(IpAddr::V4(address)) => (IPV4, address.octets().to_vec()),
        Ok(IpAddr::V6(address)) => (IPV6, address.octets().to_vec()),
        Err(_) => (DOMAIN_NAME, with_length(peer.host.as_bytes())?),
    };
    let request = [vec![VERSION, CONNECT, RESERVED, address_type], address, peer.port.to_be_bytes().to_vec()];
    let bound_address_size = match exchange(stream, &request).await? {
        [VERSION, SUCCEEDED, _, IPV4] => size_of::<Ipv4Addr>(),
        [VERSION, SUCCEEDED, _, IPV6] => size_of::<Ipv6Addr>(),
        [VERSION, SUCCEEDED, _, DOMAIN_NAME] => stream.read_u8().await?.into(),
        [VERSION, NOT_ALLOWED, ..] => return Err(io::Error::other("its rules forbid that")),
        [VERSION, code @ 1..=u8::MAX, ..] => {
            return Err(io::Error::other(format!("it cannot connect (reply {code})")));
        }
        _ => return Err(not_socks()),
    };
    stream.read_exact(&mut vec![0; bound_address_size + size_of::<u16>()]).await.map(drop)
}

/// Sends the `fields` of a request, and returns the first bytes of the reply.
async fn exchange<const SIZE: usize>(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    fields: &[Vec<u8>],
) -> io::Result<[u8; SIZE]> {
    stream.write_all(&fields.concat()).await?;
    let mut reply = [0; SIZE];
    stream.read_exact(&mut reply).await?;
    Ok(reply)
}

fn with_length(bytes: &[u8]) -> io::Result<Vec<u8>> {
    let length = u8::try_from(bytes.len()).map_err(|_| io::Error::other("a name is too long for SOCKS5"))?;
    Ok([&[length], bytes].concat())
}

fn not_socks() -> io::Error {
    io::Error::other("it does not speak SOCKS5")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::ProxyProtocol;

    /// Returns the error, or what is left of `replies` for the link.
    fn outcome_of(replies: &[u8]) -> Result<Vec<u8>, String> {
        let peer = HostPort { host: "hub.test".into(), port: 6980 };
        let proxy = PeerProxy { protocol: ProxyProtocol::Socks5, server: peer.clone(), credentials: None };
        let mut stream = tokio::io::join(replies, tokio::io::sink());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(request_tunnel(&mut stream, &proxy, &peer)).map_err(|error| error.to_string())?;
        Ok(stream.reader().to_vec())
    }

    #[test]
    fn every_reply_code_but_success_is_an_error() {
        for code in 1..=u8::MAX {
            assert!(outcome_of(&[5, 0, 5, code, 0, 1, 0, 0, 0, 0, 0, 0]).is_err(), "{code}");
        }
    }

    #[test]
    fn what_follows_the_reply_is_left_for_the_link() {
        assert_eq!(outcome_of(&[5, 0, 5, 0, 0, 3, 2, b'a', b'b', 0, 0, 42]), Ok(vec![42]));
    }

    #[test]
    fn a_web_server_is_told_from_a_proxy() {
        assert_eq!(outcome_of(b"HTTP/1.1 400 Bad Request"), Err("it does not speak SOCKS5".into()));
    }
}
