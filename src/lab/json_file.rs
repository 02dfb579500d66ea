//! Reads and writes the JSON files through which a lab's processes share their state.

use std::fs;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::os::files;

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    Ok(serde_json::from_slice(&fs::read(path)?)?)
}

/// Replaces the file in one step, so that another process never reads half of it.
pub fn write(path: &Path, value: &impl Serialize) -> Result<()> {
    Ok(files::replace(path, &serde_json::to_vec(value)?)?)
}
