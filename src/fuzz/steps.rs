//! Reads one fuzz input as a sequence of steps, so that a single input can hold a whole exchange.
//!
//! A step is a code (1 byte), a length (2 bytes), and that many bytes.

use crate::cursor::{Cursor, with_length};

/// Any further steps are ignored, which keeps each run short.
const MAX_STEPS: usize = 32;

/// One step of an input.
pub struct Step<'a> {
    /// What to do. Each target gives the code its own meaning.
    pub code: u8,
    pub bytes: &'a [u8],
}

/// Returns the steps in `input`. The last may be shorter than its length says.
pub fn parse(input: &[u8]) -> impl Iterator<Item = Step<'_>> {
    let mut input = Cursor(input);
    std::iter::from_fn(move || next_step(&mut input)).take(MAX_STEPS)
}

fn next_step<'a>(input: &mut Cursor<'a>) -> Option<Step<'a>> {
    let code = input.u8().ok()?;
    let length = usize::from(input.u16().ok()?);
    let bytes = input.bytes(length.min(input.0.len())).ok()?;
    Some(Step { code, bytes })
}

/// Encodes one step, for a seed.
pub fn emit(code: u8, bytes: &[u8]) -> Vec<u8> {
    [vec![code], with_length(bytes)].concat()
}
