//! The address family of an OLSR network (section 17).

use std::net::IpAddr;

/// The IP version of the addresses in messages. One OLSR network has only one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn other(self) -> Self {
        match self {
            Self::V4 => Self::V6,
            Self::V6 => Self::V4,
        }
    }

    /// Returns the address that is all zeros.
    pub fn unspecified(self) -> IpAddr {
        match self {
            Self::V4 => [0u8; 4].into(),
            Self::V6 => [0u8; 16].into(),
        }
    }

    /// Returns the size of an address in bytes.
    pub fn width(self) -> usize {
        match self {
            Self::V4 => 4,
            Self::V6 => 16,
        }
    }
}
