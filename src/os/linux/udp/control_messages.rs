//! A buffer of control messages (cmsg(3)) that needs no allocation.

use std::ffi::c_int;

const HEADER_SIZE: usize = size_of::<libc::cmsghdr>();
const ALIGNMENT: usize = size_of::<usize>();

/// The room for a source address, a traffic class, a hop limit, a segment size and a timestamp.
const CAPACITY: usize = 160;

/// One control message, which is an option of a single send or receive.
pub struct ControlMessage<'a> {
    /// The protocol that the option belongs to, such as IPPROTO_IP.
    pub level: c_int,
    /// The option, such as IP_TOS.
    pub kind: c_int,
    pub data: &'a [u8],
}

/// Control messages in the kernel's layout. Each has a size, a level, a type and data, and is then padded.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct ControlMessages {
    pub bytes: [u8; CAPACITY],
    /// How many of the bytes are in use.
    pub length: usize,
}

impl ControlMessages {
    pub const EMPTY: Self = Self { bytes: [0; CAPACITY], length: 0 };

    /// Appends a message whose data is `parts`, one after the other.
    pub fn push(&mut self, level: c_int, kind: c_int, parts: &[&[u8]]) {
        let size = HEADER_SIZE + parts.iter().map(|part| part.len()).sum::<usize>();
        let header: [&[u8]; 3] = [&size.to_ne_bytes(), &level.to_ne_bytes(), &kind.to_ne_bytes()];
        let mut end = self.length;
        for field in header.iter().chain(parts) {
            self.bytes[end..][..field.len()].copy_from_slice(field);
            end += field.len();
        }
        self.length = end.next_multiple_of(ALIGNMENT);
    }

    pub fn iter(&self) -> impl Iterator<Item = ControlMessage<'_>> {
        let mut rest = &self.bytes[..self.length];
        std::iter::from_fn(move || {
            let (size, after_size) = rest.split_first_chunk()?;
            let (level, after_level) = after_size.split_first_chunk()?;
            let kind = after_level.first_chunk()?;
            let size = usize::from_ne_bytes(*size);
            let message = ControlMessage {
                level: c_int::from_ne_bytes(*level),
                kind: c_int::from_ne_bytes(*kind),
                data: rest.get(HEADER_SIZE..size)?,
            };
            rest = rest.get(size.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
            Some(message)
        })
    }
}
