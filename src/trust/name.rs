//! A member's name. It is a DNS label, so it needs no escaping wherever it is shown.

use std::fmt;
use std::str::FromStr;

use crate::cursor::{Cursor, Malformed};

/// What follows a member's name in its fully qualified DNS name.
pub const MESH_DOMAIN_SUFFIX: &str = ".mesh.internal";

/// Hosts give these a meaning of their own: the loopback (RFC 6761 section 6.3) under its usual names,
/// and systemd's synthetic names.
const RESERVED: [&str; 9] = [
    "localhost",
    "localhost4",
    "localhost6",
    "ip6-localhost",
    "ip6-loopback",
    "_gateway",
    "_outbound",
    "_localdnsstub",
    "_localdnsproxy",
];

/// Programs look for these in every search domain, to find a proxy or a tunnel.
pub const SOUGHT_IN_SEARCH_DOMAINS: [&str; 2] = ["wpad", "isatap"];

const MAX_LENGTH: usize = 63;
const MAX_GROUP_LENGTH: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(String);

/// A group that firewall rules can name. It is shorter than a member's name, so that several fit a
/// certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group(pub Name);

#[derive(Debug, thiserror::Error)]
#[error("a name has 1 to 63 ASCII letters, digits, `-` or `_`, and does not start with `-`")]
pub struct InvalidName;

fn is_allowed(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '-' | '_')
}

impl Name {
    /// Returns the first label of a host's name, with a hyphen for each character that is not allowed.
    pub fn from_host_name(host: &str) -> Self {
        let label = host.chars().take_while(|&c| c != '.').map(|c| if is_allowed(c) { c } else { '-' });
        let label: String = label.skip_while(|&c| c == '-').take(MAX_LENGTH).collect();
        Self(if label.is_empty() { "node".into() } else { label })
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether this name must never lead to a member, unless [`MESH_DOMAIN_SUFFIX`] follows it.
    pub fn is_reserved(&self) -> bool {
        RESERVED.iter().chain(&SOUGHT_IN_SEARCH_DOMAINS).any(|reserved| self.is(reserved))
    }

    /// Compares without regard to case, as DNS does.
    pub fn is(&self, text: &str) -> bool {
        self.0.eq_ignore_ascii_case(text)
    }

    pub(super) fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        str::from_utf8(input.short_bytes()?).ok().and_then(|name| name.parse().ok()).ok_or(Malformed)
    }

    pub(super) fn emit(&self) -> Vec<u8> {
        [&[self.0.len() as u8], self.0.as_bytes()].concat()
    }
}

impl FromStr for Group {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = text.parse().ok().filter(|_| text.len() <= MAX_GROUP_LENGTH);
        name.map(Self)
            .ok_or("a group has 1 to 32 ASCII letters, digits, `-` or `_`, and does not start with `-`")
    }
}

impl FromStr for Name {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let is_valid =
            (1..=MAX_LENGTH).contains(&text.len()) && text.chars().all(is_allowed) && !text.starts_with('-');
        if is_valid { Ok(Self(text.into())) } else { Err(InvalidName) }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_host_name_gives_a_valid_name() {
        for (host, expected) in
            [("vps.example.org", "vps"), ("Büro 2", "B-ro-2"), ("", "node"), ("(none)", "none-")]
        {
            assert_eq!(Name::from_host_name(host), expected.parse().unwrap());
        }
        assert!(
            ["", "-a", "a b", "a\x1b[2J", &"a".repeat(64)].iter().all(|text| text.parse::<Name>().is_err())
        );
    }
}
