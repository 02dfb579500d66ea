//! The entry point for libFuzzer. The targets are in src/fuzz, and scripts/fuzz builds and runs this.

#![no_main]

use std::sync::LazyLock;

/// The target that the variable `TARGET` names.
static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| tunhop::fuzz::choose(&std::env::var("TARGET").unwrap_or_default()));

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
