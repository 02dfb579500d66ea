//! The bytes of nfnetlink requests. Their headers are in the host's byte order, and their numbers big-endian.

use netlink_packet_core::NLM_F_REQUEST;

use crate::os::linux::netlink::socket::ALIGNMENT;

/// A message has netlink's header, and then nfnetlink's of a family, a version and a resource id.
pub const HEADERS_SIZE: usize = size_of::<libc::nlmsghdr>() + 4;
const ATTRIBUTE_HEADER_SIZE: usize = size_of::<libc::nlattr>();
const SUBSYSTEM: u16 = libc::NFNL_SUBSYS_NFTABLES as u16;

/// A list of encoded attributes.
#[derive(Default)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn raw(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend(((ATTRIBUTE_HEADER_SIZE + value.len()) as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend_from_slice(value);
        self.0.resize(self.0.len().next_multiple_of(ALIGNMENT), 0);
        self
    }

    pub fn number(self, kind: u16, value: u32) -> Self {
        self.raw(kind, &value.to_be_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.raw(kind, &[value.as_bytes(), b"\0"].concat())
    }

    pub fn nested(self, kind: u16, inner: &Self) -> Self {
        self.raw(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }
}

/// Returns one request about the family `inet`. `kind` is an NFT_MSG constant.
pub fn request(kind: libc::c_int, flags: u16, attributes: &Attributes) -> Vec<u8> {
    message(SUBSYSTEM << u8::BITS | kind as u16, flags, libc::NFPROTO_INET, attributes)
}

/// Returns `requests` as one transaction.
pub fn batch(requests: Vec<Vec<u8>>) -> Vec<u8> {
    let mark = |kind: libc::c_int| message(kind as u16, 0, libc::NFPROTO_UNSPEC, &Attributes::default());
    [mark(libc::NFNL_MSG_BATCH_BEGIN), requests.concat(), mark(libc::NFNL_MSG_BATCH_END)].concat()
}

fn message(kind: u16, flags: u16, family: libc::c_int, attributes: &Attributes) -> Vec<u8> {
    let size = (HEADERS_SIZE + attributes.0.len()) as u32;
    let sequence_and_port_id = [0; 8];
    [
        &size.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &(NLM_F_REQUEST | flags).to_ne_bytes(),
        &sequence_and_port_id,
        &[family as u8, libc::NFNETLINK_V0 as u8],
        &SUBSYSTEM.to_be_bytes(),
        &attributes.0,
    ]
    .concat()
}
