//! How `peer_proxy` is written: as a URL, which may hold a user's name and password.

use std::fmt;

use data_encoding::HEXLOWER_PERMISSIVE;
use serde_json::Value;

use super::addresses::parse_host_port;
use super::values::Setting;
use crate::stack::HostPort;

const HTTP_PORT: u16 = 80;
const SOCKS_PORT: u16 = 1080;
/// SOCKS gives a name and a password one byte each for their lengths (RFC 1929 section 2).
const MAX_CREDENTIAL_LENGTH: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProxyProtocol {
    Http,
    Socks5,
}

/// It is displayed without its credentials.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerProxy {
    pub protocol: ProxyProtocol,
    pub server: HostPort,
    pub credentials: Option<Credentials>,
}

#[derive(Clone, PartialEq)]
pub struct Credentials {
    pub user: String,
    pub password: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("<credentials>")
    }
}

impl fmt::Display for PeerProxy {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let scheme = if self.protocol == ProxyProtocol::Http { "http" } else { "socks5" };
        let credentials = if self.credentials.is_some() { "<credentials>@" } else { "" };
        write!(formatter, "{scheme}://{credentials}{}", self.server)
    }
}

impl Setting for PeerProxy {
    fn parse(text: &str) -> Result<Self, String> {
        parse_url(text).ok_or(
            "write a URL such as http://proxy.example.org:3128 or socks5://user:password@192.0.2.1:1080"
                .into(),
        )
    }

    fn show(&self) -> Value {
        self.to_string().into()
    }
}

fn parse_url(text: &str) -> Option<PeerProxy> {
    let (scheme, rest) = text.split_once("://")?;
    let (protocol, default_port) = match scheme.to_ascii_lowercase().as_str() {
        "http" => (ProxyProtocol::Http, HTTP_PORT),
        "socks5" | "socks5h" => (ProxyProtocol::Socks5, SOCKS_PORT),
        _ => return None,
    };
    let (credentials, server) = match rest.rsplit_once('@') {
        Some((credentials, server)) => {
            let (user, password) = credentials.split_once(':')?;
            (Some(Credentials { user: percent_decode(user)?, password: percent_decode(password)? }), server)
        }
        None => (None, rest),
    };
    Some(PeerProxy {
        protocol,
        server: parse_host_port(server.trim_end_matches('/'), Some(default_port))?,
        credentials,
    })
}

fn percent_decode(text: &str) -> Option<String> {
    let mut pieces = text.split('%').map(str::as_bytes);
    let mut bytes = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.extend(HEXLOWER_PERMISSIVE.decode(digits).ok()?);
        bytes.extend(rest);
    }
    String::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_CREDENTIAL_LENGTH)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_decoded_and_never_shown() {
        let proxy = PeerProxy::parse("socks5h://me:p%40ss@w@[2001:db8::1]/").unwrap();
        assert_eq!(proxy.credentials.as_ref().unwrap().password, "p@ss@w");
        assert_eq!(proxy.show(), "socks5://<credentials>@[2001:db8::1]:1080");
        assert!(!format!("{proxy:?}").contains("p@ss"));
    }

    #[test]
    fn other_schemes_and_paths_are_refused() {
        for text in [
            "proxy.example.org:3128",
            "https://proxy.example.org",
            "http://proxy.example.org/path",
            "http://a:%4@b",
        ] {
            assert!(PeerProxy::parse(text).is_err(), "{text}");
        }
    }
}
