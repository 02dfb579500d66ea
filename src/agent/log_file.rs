//! The log of a detached node: its standard error, led into a file that never grows past a limit.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::config::paths;
use crate::os::{files, process};

/// A full log becomes the older one, so the two never take more than twice this.
const MAX_BYTES: u64 = 1 << 20;

pub struct LogFile {
    file: File,
    path: PathBuf,
    older_path: PathBuf,
}

impl LogFile {
    /// Opens the log in `state_dir`. It becomes standard error too, so that it also gets a panic's message.
    pub fn open(state_dir: &Path) -> io::Result<Self> {
        let [path, older_path] = paths::logs(state_dir);
        Ok(Self { file: open(&path)?, path, older_path })
    }

    fn rotate(&mut self) -> io::Result<()> {
        // Somebody may have deleted the file.
        fs::rename(&self.path, &self.older_path).ok();
        self.file = open(&self.path)?;
        if self.file.metadata()?.len() > 0 { self.file.set_len(0) } else { Ok(()) }
    }
}

fn open(path: &Path) -> io::Result<File> {
    let file = files::append_to_private(path)?;
    process::redirect_standard_error(&file)?;
    Ok(file)
}

impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.file.metadata()?.len() + line.len() as u64 > MAX_BYTES {
            self.rotate()?;
        }
        self.file.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
