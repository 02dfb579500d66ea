//! The bytes of nfnetlink requests. Their headers are in the host's byte order, and their numbers big-endian.

use netlink_packet_core::NLM_F_REQUEST;

use crate::os::linux::netlink::attributes::Attributes;

/// A message has netlink's header, and then nfnetlink's of a family, a version and a resource id.
pub const HEADERS_SIZE: usize = size_of::<libc::nlmsghdr>() + 4;
const SUBSYSTEM: u16 = libc::NFNL_SUBSYS_NFTABLES as u16;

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
    let size = (HEADERS_SIZE + attributes.bytes().len()) as u32;
    let sequence_and_port_id = [0; 8];
    [
        &size.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &(NLM_F_REQUEST | flags).to_ne_bytes(),
        &sequence_and_port_id,
        &[family as u8, libc::NFNETLINK_V0 as u8],
        &SUBSYSTEM.to_be_bytes(),
        attributes.bytes(),
    ]
    .concat()
}
