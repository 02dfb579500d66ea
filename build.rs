//! Names the conditions under which modules are compiled, and lays a release's code out.

use std::env;

const LINKER_SCRIPT: &str = "packaging/cold-code.ld";

fn main() {
    println!("cargo::rerun-if-changed={LINKER_SCRIPT}");
    let is_linux = variable("CARGO_CFG_TARGET_OS") == "linux";
    let is_portable = !is_linux || has_feature("PORTABLE");
    define("portable", is_portable);
    define("lab", has_feature("LAB") && !is_portable);
    define("glibc", is_linux && variable("CARGO_CFG_TARGET_ENV") == "gnu");
    define("io_uring", ["x86_64", "aarch64"].contains(&variable("CARGO_CFG_TARGET_ARCH").as_str()));
    define("small", variable("OPT_LEVEL") == "z");
    define("whole", !is_portable && ["LAB", "MANUALS", "SIM"].into_iter().all(has_feature));
    if is_linux && variable("PROFILE") == "release" {
        group_cold_code();
    }
}

/// Has the linker put the code that an agent seldom runs together.
///
/// Code is most of an agent's resident memory, and the kernel maps it in blocks, so what lies between
/// functions that run is mapped too.
fn group_cold_code() {
    // GNU ld and LLD take the script. A linker that the user has chosen, such as mold, may not.
    let has_own_linker =
        !variable("RUSTC_LINKER").is_empty() || variable("CARGO_ENCODED_RUSTFLAGS").contains("link");
    if !has_own_linker {
        println!("cargo::rustc-link-arg-bins=-T{}/{LINKER_SCRIPT}", variable("CARGO_MANIFEST_DIR"));
    }
}

/// Makes `cfg(name)` known, and true if `holds`.
fn define(name: &str, holds: bool) {
    println!("cargo::rustc-check-cfg=cfg({name})");
    if holds {
        println!("cargo::rustc-cfg={name}");
    }
}

fn has_feature(name: &str) -> bool {
    env::var_os(format!("CARGO_FEATURE_{name}")).is_some()
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}
