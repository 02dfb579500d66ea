//! A buffer of control messages (cmsg(3)) that needs no allocation.

use std::ffi::c_int;

const HEADER_SIZE: usize = size_of::<libc::cmsghdr>();
const ALIGNMENT: usize = size_of::<usize>();

/// Room for a source address, a traffic class and a segment size.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct ControlMessages {
    pub bytes: [u8; 128],
    pub length: usize,
}

impl ControlMessages {
    pub const EMPTY: Self = Self { bytes: [0; 128], length: 0 };

    pub fn push(&mut self, level: c_int, kind: c_int, parts: &[&[u8]]) {
        let size = HEADER_SIZE + parts.iter().map(|part| part.len()).sum::<usize>();
        let mut at = self.length;
        for field in [&size.to_ne_bytes()[..], &level.to_ne_bytes(), &kind.to_ne_bytes()].iter().chain(parts)
        {
            self.bytes[at..][..field.len()].copy_from_slice(field);
            at += field.len();
        }
        self.length = at.next_multiple_of(ALIGNMENT);
    }

    /// Each message's level, type and data.
    pub fn iter(&self) -> impl Iterator<Item = (c_int, c_int, &[u8])> {
        let mut rest = &self.bytes[..self.length];
        std::iter::from_fn(move || {
            let (size, fields) = rest.split_first_chunk()?;
            let (level, fields) = fields.split_first_chunk()?;
            let size = usize::from_ne_bytes(*size);
            let message = (
                c_int::from_ne_bytes(*level),
                c_int::from_ne_bytes(*fields.first_chunk()?),
                rest.get(HEADER_SIZE..size)?,
            );
            rest = rest.get(size.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
            Some(message)
        })
    }
}
