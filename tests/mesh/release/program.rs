//! The binaries that the guard compares.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, PoisonError};

use crate::support::*;

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");
/// The status of scripts/build-release in a checkout that lacks the commit.
const NO_HISTORY: i32 = 3;

/// A test's name, and the test, which runs once for each release.
pub type ReleaseTest = (&'static str, fn(Release));

/// A tunhop binary. It is displayed as its path, quoted for a shell.
pub struct Program(pub PathBuf);

impl Program {
    pub fn current() -> Self {
        Self(TUNHOP.into())
    }
}

impl fmt::Display for Program {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "'{}'", self.0.display())
    }
}

/// A released commit.
#[derive(Clone, Copy)]
pub struct Release {
    commit: &'static str,
}

impl Release {
    pub fn all() -> impl Iterator<Item = Self> {
        let lines = include_str!("../../releases/commits.txt").lines();
        lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(|commit| Self { commit })
    }

    pub fn name(self) -> &'static str {
        &self.commit[..7]
    }

    /// The folder of configurations and commands that a user of the release could have written.
    pub fn inputs(self) -> PathBuf {
        self.fixtures().join("inputs")
    }

    /// The folder of files that the release's own binary wrote.
    pub fn written(self) -> PathBuf {
        self.fixtures().join("written")
    }

    /// Builds the release, unless it has been built. Skips the test if there is no history to build it from.
    pub fn program(self) -> Program {
        static ONE_BUILD_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _turn = ONE_BUILD_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let script = Path::new(REPOSITORY).join("scripts/build-release");
        let output = Command::new(script).arg(self.commit).output().unwrap();
        if output.status.code() == Some(NO_HISTORY) {
            skip(&format!("the commit {} in git history", self.name()));
        }
        assert!(output.status.success(), "{}", text(&output));
        Program(String::from_utf8(output.stdout).unwrap().trim_end().into())
    }

    fn fixtures(self) -> PathBuf {
        Path::new(REPOSITORY).join("tests/releases").join(self.name())
    }
}
