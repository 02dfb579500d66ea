//! The attributes that follow a netlink message's header, each with a size, a type and a value (netlink(7)).

use netlink_packet_core::{NLA_ALIGNTO, NLA_F_NESTED, NLA_HEADER_SIZE, NlasIterator};

/// A list of encoded attributes.
#[derive(Default)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn raw(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend(((NLA_HEADER_SIZE + value.len()) as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend_from_slice(value);
        self.0.resize(self.0.len().next_multiple_of(NLA_ALIGNTO), 0);
        self
    }

    /// nftables has its numbers big-endian, and rtnetlink in the host's order.
    pub fn number(self, kind: u16, value: u32) -> Self {
        self.raw(kind, &value.to_be_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.raw(kind, &[value.as_bytes(), b"\0"].concat())
    }

    pub fn nested(self, kind: u16, inner: &Self) -> Self {
        self.raw(kind | NLA_F_NESTED, &inner.0)
    }
}

/// Returns the value of the attribute of this `kind` in `attributes`.
pub fn find(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let found = NlasIterator::new(attributes).flatten().find(|attribute| attribute.kind() == kind)?;
    let end = found.length().into();
    found.into_inner().get(NLA_HEADER_SIZE..end)
}
