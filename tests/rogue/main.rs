//! A member that misbehaves on purpose, for the tests and the benchmark.
//!
//! Usage: rogue crowd SECRET_FILE PEER MEMBERS PREFIXES_EACH
//!        rogue insider INVITATION_FILE

// The unit tests of the modules below already run in the library.
#![cfg(not(test))]

/// These modules are compiled again from their source, because the library keeps them private so that they
/// are free to change.
#[allow(dead_code, unused_imports)]
#[path = "../../src"]
mod library {
    pub mod cursor;
    pub mod forward;
    pub mod node;
    pub mod olsr;
    #[allow(unsafe_code)]
    pub mod os {
        pub mod aegis;
    }
    pub mod overlay;
    pub mod packet;
    pub mod sync;
    pub mod testing {
        pub mod liar;
    }
    pub mod time;
    pub mod trust;
}

mod crowd;
mod insider;

use std::fs::read_to_string;

use anyhow::{Result, bail};
use crowd::Crowd;
use library::{cursor, forward, node, olsr, os, overlay, packet, sync, testing::liar, time, trust};

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["crowd", secret, peer, members, prefixes_each] => {
            let crowd = Crowd {
                secret: read_to_string(secret)?.parse()?,
                members: members.parse()?,
                prefixes_each: prefixes_each.parse()?,
            };
            crowd::run(&crowd, peer.parse()?)
        }
        ["insider", invitation] => insider::run(read_to_string(invitation)?.parse()?),
        _ => bail!("the usage is at the top of tests/rogue/main.rs"),
    }
}
