//! Has the linker put the code that an agent seldom runs together, in a release for Linux.
//!
//! Code is most of an agent's resident memory, and the kernel maps it in blocks, so what lies between functions
//! that run is mapped too.

use std::env;

const SCRIPT: &str = "packaging/cold-code.ld";

fn main() {
    println!("cargo::rerun-if-changed={SCRIPT}");
    let variable = |name| env::var(name).unwrap_or_default();
    // GNU ld and LLD take the script. A linker that the user has chosen, such as mold, may not.
    let flags = variable("CARGO_ENCODED_RUSTFLAGS");
    let has_own_linker = !variable("RUSTC_LINKER").is_empty() || flags.contains("link");
    if variable("PROFILE") == "release" && variable("CARGO_CFG_TARGET_OS") == "linux" && !has_own_linker {
        println!("cargo::rustc-link-arg-bins=-T{}/{SCRIPT}", variable("CARGO_MANIFEST_DIR"));
    }
}
