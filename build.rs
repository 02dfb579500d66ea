//! Has the linker order the code by its names.
//!
//! Code is most of an agent's resident memory, and the kernel maps it in blocks. In this order, what an agent
//! never runs, such as the other commands, lies together and stays unmapped.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is_release = std::env::var("PROFILE").is_ok_and(|profile| profile == "release");
    if is_release && std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
        println!("cargo::rustc-link-arg-bins=-Wl,--sort-section=name");
    }
}
