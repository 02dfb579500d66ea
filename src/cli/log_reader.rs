//! Reads the log that a node keeps in its state folder.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use crate::config::paths;

/// Returns the time and the text of the error that ends the log in `state_dir`, if one does.
pub fn last_error_in(state_dir: &Path) -> Option<(String, String)> {
    let [log, _] = paths::logs(state_dir);
    let log = fs::read_to_string(log).ok()?;
    let (time, error) = log.lines().last()?.split_once(" ERROR ")?;
    Some((time.into(), error.into()))
}

/// Reads a log as it grows, and goes on with the next file when it has been rotated.
pub struct LogReader<'a> {
    path: &'a Path,
    file: File,
}

impl<'a> LogReader<'a> {
    pub fn open(path: &'a Path) -> io::Result<Self> {
        Ok(Self { path, file: File::open(path)? })
    }

    /// Returns the whole lines that have been written since the last call.
    pub fn new_lines(&mut self) -> io::Result<Vec<String>> {
        let mut bytes = Vec::new();
        self.file.read_to_end(&mut bytes)?;
        let read = self.file.stream_position()?;
        let whole = bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        self.file.seek(SeekFrom::Start(read - (bytes.len() - whole) as u64))?;
        // A file that is shorter than what has been read of ours is its successor.
        if let Ok(current) = File::open(self.path)
            && current.metadata()?.len() < read
        {
            self.file = current;
        }
        Ok(String::from_utf8_lossy(&bytes[..whole]).lines().map(str::to_owned).collect())
    }
}
