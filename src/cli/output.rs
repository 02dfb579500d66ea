//! Results go to standard output, and notes to standard error.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::Result;
use comfy_table::{Table, presets};
use serde::Serialize;

#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

pub fn line(text: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{text}")
        .map_err(|error| if error.kind() == ErrorKind::BrokenPipe { Closed.into() } else { error.into() })
}

pub fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

pub fn note(text: impl Display) {
    writeln!(io::stderr(), "{text}").ok();
}

/// Aligned columns, under `header` unless that is empty.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    if !header.is_empty() {
        table.set_header(header);
    }
    table.column_iter_mut().for_each(|column| {
        column.set_padding((0, 2));
    });
    table.trim_fmt()
}

/// The items with commas between them, or "none".
pub fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}
