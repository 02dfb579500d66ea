//! Shell completions and man pages, from the same definitions as `--help`.

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Command, output};

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut visible(), "tunhop", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}

pub fn man_pages(folder: &Path) -> Result<()> {
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(visible(), folder));
    written.with_context(|| format!("cannot write to {}", folder.display()))
}

/// The generators offer hidden commands too.
fn visible() -> clap::Command {
    let all = Command::command();
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let about = all.get_about().cloned().unwrap_or_default();
    clap::Command::new("tunhop").version(env!("CARGO_PKG_VERSION")).about(about).subcommands(shown)
}
