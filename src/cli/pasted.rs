//! Reads a signed text that the user pipes in or pastes.

use std::io::{IsTerminal, Read};

use anyhow::{Result, bail};

use super::output;
use crate::config::ConfigError;

/// Reads all of standard input, unless that is over `max_bytes`. At a terminal, it first asks for `what`.
pub fn read(what: &str, max_bytes: u64) -> Result<String> {
    if std::io::stdin().is_terminal() {
        output::note(format_args!("Paste the {what}, and press Enter and Ctrl-D."));
    }
    let mut input = Vec::new();
    std::io::stdin().take(max_bytes + 1).read_to_end(&mut input)?;
    if input.len() as u64 > max_bytes {
        let limit = max_bytes >> 20;
        bail!(ConfigError::new(format_args!("the input is over {limit} MiB; is it the right file?")));
    }
    Ok(String::from_utf8_lossy(&input).into_owned())
}
