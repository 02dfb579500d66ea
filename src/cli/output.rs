//! Printing for all commands. Results go to standard output, and notes to standard error.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::Result;
use comfy_table::{Table, presets};
use serde::Serialize;

use crate::config::other_users::with_sudo;
use crate::os::host;

/// The spaces between the columns of a table.
pub const COLUMN_GAP: u16 = 2;

/// The error for a reader that has gone away. The process then ends quietly and successfully.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// Prints one line of results. Unlike `println!`, it does not panic on a closed pipe.
pub fn line(text: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{text}")
        .map_err(|error| if error.kind() == ErrorKind::BrokenPipe { Closed.into() } else { error.into() })
}

/// Prints `value` as indented JSON.
pub fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Prints a remark for the user that is no part of the result.
pub fn note(text: impl Display) {
    writeln!(io::stderr(), "{}", advice(text)).ok();
}

/// Returns `text` with its commands as this user must type them.
pub fn advice(text: impl Display) -> String {
    let text = text.to_string();
    host::reword(if host::is_under_sudo() { with_sudo(&text) } else { text })
}

/// Lays `rows` out in aligned columns, under `header` unless that is empty.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    if !header.is_empty() {
        table.set_header(header);
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, COLUMN_GAP));
    }
    table.trim_fmt()
}

/// Formats a share from 0 to 1 as a whole percentage.
pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// Formats a number of seconds in the largest unit that it reaches.
pub fn rough_duration(seconds: u64) -> String {
    const UNITS: [(&str, u64); 3] = [("d", 24 * 3600), ("h", 3600), ("m", 60)];
    let (unit, size) = UNITS.into_iter().find(|&(_, size)| seconds >= size).unwrap_or(("s", 1));
    format!("{}{unit}", seconds / size)
}

/// Joins the items with commas. Returns "none" if there are no items.
pub fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}
