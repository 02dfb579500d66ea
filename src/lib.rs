//! tunhop, a mesh VPN that routes with OLSR and forwards in userspace.
//!
//! The product is the `tunhop` command, so the library exports only [`main`] and the allocator that it
//! should run with. docs/architecture.md is the map of this crate, and each folder's `mod.rs` says what the
//! folder holds.
// A build that leaves parts out has no use for some of what they share with the others.
#![cfg_attr(not(whole), allow(dead_code, unused_imports))]

mod agent;
mod cli;
mod config;
mod cursor;
mod forward;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(lab)]
mod lab;
mod node;
mod olsr;
mod os;
mod overlay;
mod packet;
mod plain;
#[cfg(feature = "sim")]
mod sim;
mod stack;
mod sync;
mod tcp;
#[cfg(test)]
mod testing;
mod time;
mod trust;

pub use cli::main;
pub use os::wiping::WipingAllocator;
