//! Sequence numbers (RFC 9293 section 3.4), widened to 64 bits so that they never wrap and compare as usual.

/// A place in one direction of a connection. Its low 32 bits are the sequence number on the wire.
pub type Position = u64;

/// The position of a SYN. It leaves room below for any old number that a segment may name.
pub fn initial(sequence: u32) -> Position {
    (1 << u32::BITS) + Position::from(sequence)
}

/// The position closest to `near` that has this sequence number.
pub fn widen(sequence: u32, near: Position) -> Position {
    let distance = sequence.wrapping_sub(narrow(near)).cast_signed();
    near.saturating_add_signed(distance.into())
}

/// The sequence number of `position`.
pub fn narrow(position: Position) -> u32 {
    position as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_widened_across_the_wrap_in_both_directions() {
        assert_eq!(widen(5, initial(u32::MAX)), initial(u32::MAX) + 6);
        assert_eq!(widen(u32::MAX, initial(5)), initial(5) - 6);
    }
}
