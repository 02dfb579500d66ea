//! The flags with which `invite`, `revoke` and `rotate` sign by themselves, in place of a running node.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::output;
use crate::agent::Ledger;
use crate::config::{ConfigError, secret};
use crate::os::files;

#[derive(Args)]
pub struct Offline {
    /// Sign with the secret in this file, so that no node has to run or to hold it
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// With --secret-file: the folder that lists who is invited and revoked [default: the secret's]
    #[arg(long, value_name = "DIR", requires = "secret_file")]
    ledger: Option<PathBuf>,
}

impl Offline {
    /// Opens the ledger, if a secret's file is named.
    pub fn open(&self) -> Result<Option<Ledger>> {
        let Some(path) = &self.secret_file else { return Ok(None) };
        let secret = secret::read_file(path).map_err(ConfigError::new)?;
        if let Some(doubt) = secret::doubt_about_file(path) {
            output::note(format_args!("warning: {doubt}"));
        }
        let ledger = Ledger::open(secret, self.ledger.as_deref().unwrap_or(files::folder_of(path)))?;
        if ledger.is_superseded() {
            let path = path.display();
            output::note(format_args!(
                "warning: {path} has been rotated; if that was applied, only the new secret counts"
            ));
        }
        Ok(Some(ledger))
    }
}
