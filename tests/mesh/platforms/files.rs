//! What `scripts/package` has made, as files.

use super::built;
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![every_file_has_its_checksum, the_macos_binaries_are_linked_programs, the_router_build_is_small]
}

fn every_file_has_its_checksum() {
    let checked = succeed(shell("sha256sum --check SHA256SUMS").current_dir(built("dist")));
    assert_eq!(checked.lines().count(), built("dist").read_dir().unwrap().count() - 1);
}

fn the_macos_binaries_are_linked_programs() {
    // These are from mach-o/loader.h and mach/machine.h.
    const MAGIC_64: u32 = 0xfeed_facf;
    const EXECUTABLE: u32 = 2;
    const NO_UNDEFINED_SYMBOLS: u32 = 1;
    for (name, processor) in [("arm64", 0x0100_000c), ("x86_64", 0x0100_0007)] {
        let file = std::fs::read(built(&format!("dist/tunhop-macos-{name}"))).unwrap();
        let field = |index: usize| u32::from_le_bytes(file.as_chunks().0[index]);
        assert_eq!([field(0), field(1), field(3)], [MAGIC_64, processor, EXECUTABLE]);
        assert_ne!(field(6) & NO_UNDEFINED_SYMBOLS, 0);
    }
}

fn the_router_build_is_small() {
    let size = built("dist/tunhop-router-arm64").metadata().unwrap().len();
    assert!(size <= 3_500_000, "it has {size} bytes");
}
