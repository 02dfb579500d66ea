//! `tunhop secret`: makes a new mesh secret, and keeps the file that receives it private.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;

use super::output;
use crate::os::{files, host};
use crate::trust::Secret;

#[derive(Args)]
pub struct Options {
    /// Write it to a new file instead, which only you can read
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print JSON
    #[arg(long, conflicts_with = "output")]
    json: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let secret = Secret::from_random(host::random());
    if let Some(path) = &options.output {
        return create_file(path, &secret);
    }
    let secret = secret.to_text();
    if let Err(error) = files::make_private_if_file(std::io::stdout()) {
        output::note(format_args!("warning: cannot hide the output file from other users: {error}"));
    }
    if options.json { output::json(&serde_json::json!({"secret": *secret})) } else { output::line(&*secret) }
}

/// Writes `secret` to a new file that only its owner can read.
pub fn create_file(path: &Path, secret: &Secret) -> Result<()> {
    files::create_new(path, format!("{}\n", *secret.to_text()).as_bytes())
        .with_context(|| format!("cannot create {}; name a new file in a folder that exists", path.display()))
}
