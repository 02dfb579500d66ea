//! What the managers of Unix share: a definition in a file, a program that only root can
//! replace, and commands.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::cli::output;
use crate::os::{files, places};

pub const TEXT_MODE: u32 = 0o644;
pub const PROGRAM_MODE: u32 = 0o755;

/// Whether the file at `path` starts with our `header`, and so is ours to replace and to remove.
pub fn is_ours(path: &Path, header: &str) -> bool {
    fs::read(path).is_ok_and(|text| text.starts_with(header.as_bytes()))
}

pub fn refuse_foreign(path: &Path, header: &str) -> Result<()> {
    ensure!(
        !path.exists() || is_ours(path, header),
        "{} is not tunhop's own; move it away first",
        path.display()
    );
    Ok(())
}

/// Writes the file, or removes it.
pub fn write(path: &Path, text: Option<&str>, mode: u32) -> Result<()> {
    let outcome = match text {
        Some(text) => fs::create_dir_all(files::folder_of(path))
            .and_then(|()| files::replace_with_mode(path, text.as_bytes(), mode)),
        None if path.exists() => fs::remove_file(path),
        None => Ok(()),
    };
    outcome.with_context(|| format!("cannot change {}", path.display()))
}

/// Returns this program, or a copy of it if it is in a place that is not root's alone or that `is_unfit`.
/// Root's service must not run a file that another user could replace.
pub fn system_program(is_unfit: impl Fn(&Path) -> bool) -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let place = places::system_program();
    if program == place || files::is_roots_alone(&program) && !is_unfit(&program) {
        return Ok(program);
    }
    let copy = || {
        fs::create_dir_all(files::folder_of(&place))?;
        files::replace_with_mode(&place, &fs::read(&program)?, PROGRAM_MODE)
    };
    copy().with_context(|| format!("cannot copy {} to {}", program.display(), place.display()))?;
    output::note(format_args!("The service runs a copy of this program, {}.", place.display()));
    Ok(place)
}

/// Returns the output of one of a manager's commands, or fails with its message.
pub fn run(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))?;
    if !output.status.success() {
        bail!("{program}: {}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}
