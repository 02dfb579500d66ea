//! Stands in for giving privileges up. Without a helper process, the node needs its own to keep the TUN.

use std::io;

use crate::config::{Settings, Sources};

pub fn confine(_settings: &Settings, _sources: &Sources) -> io::Result<()> {
    Ok(())
}
