//! The Groups message, which lists the multicast groups that a node listens or sends to. It is
//! not in the RFC.

use std::net::IpAddr;

use super::split::split;
use super::{Bytes, Family};
use crate::cursor::{Cursor, Malformed, address_size, put_address};

/// Each group's address follows its size, its role and two zeros.
const ENTRY_HEADER_SIZE: usize = 4;

/// What a node does in a group. Its value is its byte on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GroupRole {
    Listener = 0,
    Source = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupEntry {
    pub role: GroupRole,
    pub group: IpAddr,
}

/// The body of a Groups message: groups of both families.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Groups(pub Vec<GroupEntry>);

impl Groups {
    /// Reads the entries, but for those whose roles are of later versions.
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let entry = |input: &mut Cursor| {
            let [width, number, _, _] = input.array()?;
            let group = input.address(width.into())?;
            let role =
                [GroupRole::Listener, GroupRole::Source].into_iter().find(|&role| role as u8 == number);
            Ok(role.map(|role| GroupEntry { role, group }))
        };
        Ok(Self(Cursor(body).repeat(entry)?.into_iter().flatten().collect()))
    }

    pub fn emit(&self, room: usize) -> Vec<Bytes> {
        let largest_entry = ENTRY_HEADER_SIZE + Family::V6.width();
        split(&[], &self.0, largest_entry, room, |body, entry| {
            body.extend([address_size(entry.group), entry.role as u8, 0, 0]);
            put_address(body, entry.group);
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_those_of_the_manual_and_an_unknown_role_is_skipped() {
        let groups = Groups(vec![GroupEntry { role: GroupRole::Source, group: [239, 1, 2, 3].into() }]);
        assert_eq!(groups.emit(100).concat(), [4, 1, 0, 0, 239, 1, 2, 3]);
        assert_eq!(Groups::parse(&[4, 2, 0, 0, 239, 0, 0, 9, 4, 1, 0, 0, 239, 1, 2, 3]), Ok(groups));
        assert_eq!(Groups::parse(&[16, 0, 0, 0, 239, 1, 2, 3]), Err(Malformed));
    }
}
