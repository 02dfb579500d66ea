//! What a node says of the software that it runs: its version for people, and its capabilities
//! for other nodes.

use std::fmt;

/// The major, minor and patch numbers of a release.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Version(pub [u8; 3]);

impl Version {
    /// The one release that does not state its version.
    pub const FIRST: Self = Self([0, 1, 0]);

    pub const CURRENT: Self = Self([
        number(env!("CARGO_PKG_VERSION_MAJOR")),
        number(env!("CARGO_PKG_VERSION_MINOR")),
        number(env!("CARGO_PKG_VERSION_PATCH")),
    ]);
}

const fn number(digits: &str) -> u8 {
    match u8::from_str_radix(digits, 10) {
        Ok(number) => number,
        Err(_) => panic!("each number of the version must fit a byte"),
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let [major, minor, patch] = self.0;
        write!(formatter, "{major}.{minor}.{patch}")
    }
}

/// Something that a node does and that the first release does not. Its value is its bit on the wire.
#[derive(Clone, Copy)]
pub enum Capability {
    /// The node holds other members to the extensions in their certificates.
    CertificateLimits = 0x01,
    /// The node signs the routing messages that it floods, names all its links, and checks that others do.
    SignedRouting = 0x02,
    /// The node follows its mesh to a new secret, and helps others to.
    Rotation = 0x04,
    /// The node relays multicast and broadcast, whether or not it takes part itself.
    Multicast = 0x08,
}

/// A set of capabilities. Nodes go by these, and never by a version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities(u8);

impl Capabilities {
    pub const CURRENT: Self = Self(
        Capability::CertificateLimits as u8
            | Capability::SignedRouting as u8
            | Capability::Rotation as u8
            | Capability::Multicast as u8,
    );

    /// Further bytes are for later versions.
    pub(super) fn parse(bytes: &[u8]) -> Self {
        Self(bytes.first().copied().unwrap_or(0))
    }

    pub(super) fn emit(self) -> [u8; 1] {
        [self.0]
    }

    pub fn has(self, capability: Capability) -> bool {
        self.0 & capability as u8 != 0
    }
}
