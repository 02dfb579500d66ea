//! `tunhop completions` and `tunhop man`, which are generated from the same definitions as `--help`.

use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

use super::output;

/// Prints the script that completes the commands of `program` in `shell`.
pub fn completions(program: &Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut without_hidden_commands(program), "tunhop", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}

/// Writes a man page for each command of `program` into `folder`.
pub fn man_pages(program: &Command, folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(without_hidden_commands(program), folder))
        .with_context(|| format!("cannot write to {}", folder.display()))
}

/// Copies `program` without its hidden commands, which the generators would offer too.
fn without_hidden_commands(program: &Command) -> Command {
    let visible = program.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let about = program.get_about().cloned().unwrap_or_default();
    Command::new("tunhop").version(env!("CARGO_PKG_VERSION")).about(about).subcommands(visible)
}
