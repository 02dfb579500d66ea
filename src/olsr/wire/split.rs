//! Splits a list over as many message bodies as it needs.

use std::net::IpAddr;

use super::{Bytes, Family};
use crate::cursor::put_address;

/// Returns the bodies of a list of addresses, as `split` does.
pub fn split_addresses(header: &[u8], addresses: &[IpAddr], family: Family, room: usize) -> Vec<Bytes> {
    split(header, addresses, family.width(), room, |body, &address| put_address(body, address))
}

/// Returns at least one body. Each is `header` followed by as many whole entries as fit `room`, and by one
/// even if none fits. `put` appends an entry of at most `entry_size` bytes.
pub fn split<T>(
    header: &[u8],
    entries: &[T],
    entry_size: usize,
    room: usize,
    put: impl Fn(&mut Vec<u8>, &T),
) -> Vec<Bytes> {
    if entries.is_empty() {
        return vec![header.into()];
    }
    let per_body = (room.saturating_sub(header.len()) / entry_size).max(1);
    let mut bodies = Vec::new();
    for chunk in entries.chunks(per_body) {
        let mut body = header.to_vec();
        for entry in chunk {
            put(&mut body, entry);
        }
        bodies.push(body.into());
    }
    bodies
}
