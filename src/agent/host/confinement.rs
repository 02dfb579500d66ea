//! Works out which privileges a running node needs, and gives up the others.

use std::io;
use std::path::Path;

use super::pings::needs_raw_sockets_for_ping;
use crate::config::{Settings, Sources};
use crate::os::privileges::{self, Capability};

/// Keeps only the capabilities and the access to files that the settings need.
pub fn confine(settings: &Settings, sources: &Sources) -> io::Result<()> {
    let mut capabilities = Vec::new();
    if settings.plain.is_some() || needs_raw_sockets_for_ping(settings) {
        capabilities.push(Capability::CAP_NET_RAW);
    }
    // A reload reads these files again.
    let files = [sources.file.as_deref(), settings.secret_file.as_deref()];
    let readable: Vec<&Path> = files.into_iter().flatten().filter(|path| path.exists()).collect();
    let mut writable = vec![settings.state_dir.as_path()];
    writable.extend(settings.socket.parent());
    privileges::confine(&capabilities, &readable, &writable)
}
