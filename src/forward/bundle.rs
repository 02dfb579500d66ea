//! The payload of a bundle frame: several packets, each after two bytes that hold its length.

use crate::overlay::DropReason;
use crate::overlay::frame::Kind;

pub const PREFIX_SIZE: usize = size_of::<u16>();
/// This bit of the two bytes is set for an unsummed packet.
const UNSUMMED: u16 = 0x8000;

/// Appends a packet, which alone would go in a frame of this `kind`.
#[inline]
pub fn push(bundle: &mut Vec<u8>, kind: Kind, packet: &[u8]) {
    let flag = if kind == Kind::UnsummedPacket { UNSUMMED } else { 0 };
    bundle.extend((flag | packet.len() as u16).to_be_bytes());
    bundle.extend_from_slice(packet);
}

/// Takes the first packet off `bundle`, and returns it with the kind of frame that it would have alone.
#[inline]
pub fn pop<'a>(bundle: &mut &'a mut [u8]) -> Result<(Kind, &'a mut [u8]), DropReason> {
    let (prefix, rest) = std::mem::take(bundle).split_first_chunk_mut().ok_or(DropReason::Malformed)?;
    let prefix = u16::from_be_bytes(*prefix);
    let (packet, rest) =
        rest.split_at_mut_checked((prefix & !UNSUMMED).into()).ok_or(DropReason::Malformed)?;
    *bundle = rest;
    Ok((if prefix & UNSUMMED != 0 { Kind::UnsummedPacket } else { Kind::Packet }, packet))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_packet_follows_its_length_and_a_cut_one_is_refused() {
        let mut bytes = Vec::new();
        push(&mut bytes, Kind::UnsummedPacket, b"abc");
        push(&mut bytes, Kind::Packet, b"de");
        assert_eq!(bytes, b"\x80\x03abc\x00\x02de");

        let mut cut = &mut bytes[..8];
        assert_eq!(pop(&mut cut), Ok((Kind::UnsummedPacket, &mut *b"abc".to_vec())));
        assert_eq!(pop(&mut cut), Err(DropReason::Malformed));
        assert!(cut.is_empty());
    }
}
