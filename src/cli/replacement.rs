//! Replaces this process with another program.

use std::io;
use std::process::Command;

use crate::os::process;

/// The error for a program that could not be started.
#[derive(Debug, thiserror::Error)]
#[error("cannot run {program}: {cause}")]
pub struct ExecFailed {
    program: String,
    cause: io::Error,
}

impl ExecFailed {
    /// Returns the status that a shell would give, so that a script can tell this from the command's own
    /// failure.
    pub fn exit_status(&self) -> u8 {
        const NOT_FOUND: u8 = 127;
        const NOT_EXECUTABLE: u8 = 126;
        if self.cause.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { NOT_EXECUTABLE }
    }
}

/// Replaces this process with `command`, and returns only if that fails.
pub fn become_command(command: &mut Command) -> ExecFailed {
    let cause = process::replace_with(command);
    ExecFailed { program: command.get_program().display().to_string(), cause }
}
