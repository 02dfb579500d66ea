use anyhow::Result;

use super::options::StateOptions;
use super::output;
use crate::agent::state::{self, State};

pub fn run(options: &StateOptions) -> Result<()> {
    let folder = options.folder()?;
    let key = state::stored_key(&folder)?
        .map_or_else(|| State::open(&folder)?.node_key(), Ok)?
        .public()
        .to_string();
    if options.json { output::json(&serde_json::json!({"key": key})) } else { output::line(key) }
}
