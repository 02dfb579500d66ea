//! Lets a series of inputs share their nodes, which take far longer to make than an input takes to run.
//!
//! A fault may then need the inputs before it, so a panic prints the whole series, as a line
//! for findings.txt.

use std::cell::RefCell;

use data_encoding::HEXLOWER;

use super::pair::Pair;
use crate::olsr::Mode;

/// After this many inputs in any one mode, all nodes are made anew.
const SERIES_LENGTH: usize = 256;

thread_local! {
    static INPUTS: RefCell<Vec<Vec<u8>>> = RefCell::default();
    static INPUTS_BY_MODE: RefCell<[usize; Mode::ALL.len()]> = RefCell::default();
    /// The pair that the last input in each mode has left.
    static PAIRS: RefCell<[Option<Pair>; Mode::ALL.len()]> = RefCell::default();
}

/// Records `input`, and gives `run` the series' pair for `mode`, or else a new one from `make`. `run`
/// returns the pair if the next input can use it.
pub fn run(input: &[u8], mode: Mode, make: fn(Mode) -> Pair, run: impl FnOnce(Pair) -> Option<Pair>) {
    if INPUTS_BY_MODE.with_borrow(|counts| counts[mode as usize]) == SERIES_LENGTH {
        INPUTS.take();
        INPUTS_BY_MODE.take();
        PAIRS.take();
    }
    INPUTS.with_borrow_mut(|inputs| inputs.push(input.to_vec()));
    INPUTS_BY_MODE.with_borrow_mut(|counts| counts[mode as usize] += 1);
    let pair = PAIRS.with_borrow_mut(|pairs| pairs[mode as usize].take()).unwrap_or_else(|| make(mode));
    let left = run(pair);
    PAIRS.with_borrow_mut(|pairs| pairs[mode as usize] = left);
}

/// Has a panic print the inputs of its series, after the name of their `target`.
pub fn print_at_panic(target: &'static str) {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let inputs =
            INPUTS.with_borrow(|inputs| Vec::from_iter(inputs.iter().map(|input| HEXLOWER.encode(input))));
        if !inputs.is_empty() {
            eprintln!(
                "If the last input does not fail alone, the finding is:\n{target} {}",
                inputs.join(" ")
            );
        }
        usual(panic);
    }));
}
