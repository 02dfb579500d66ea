//! Edits a file that other programs read and write too, and that may be a bind mount, such as /etc/hosts.
//!
//! The edit is made in place. A new file under the old name would not reach a bind mount, and would lose the
//! old one's links, owner and security label.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

const MAX_BYTES: u64 = 64 << 20;

/// An edit waits this long for others to close the file. Some keep it open for good.
const LEASE_PATIENCE: Duration = Duration::from_secs(1);
const LEASE_RETRY_INTERVAL: Duration = Duration::from_millis(2);
const F_SETSIG: libc::c_int = 10;

/// Replaces the text of `path` with what `change` makes of it, and returns whether that differs.
/// A file that needs no change is only read.
pub fn edit(path: &Path, change: impl Fn(&[u8]) -> Vec<u8>) -> io::Result<bool> {
    let old = read(&File::open(path)?)?;
    if change(&old) == old {
        return Ok(false);
    }
    let file = OpenOptions::new().read(true).write(true).open(path)?;
    keep_others_out(&file);
    let old = read(&file)?;
    overwrite(&file, &old, change(&old))?;
    Ok(true)
}

fn read(file: &File) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    if file.take(MAX_BYTES + 1).read_to_end(&mut text)? as u64 > MAX_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_BYTES >> 20)));
    }
    Ok(text)
}

/// Tries to take a write lease (fcntl(2)). It is granted only while nobody else has the file open, and makes
/// every other `open` wait until `file` is closed. So nobody reads half of an edit, or loses a line to it.
fn keep_others_out(file: &File) {
    // SAFETY: both commands take an integer, and the descriptor is open.
    let control =
        |command, argument: libc::c_int| unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
    // A waiting `open` signals the lease's holder. The default, SIGIO, would end this process.
    if control(F_SETSIG, libc::SIGURG) != 0 {
        return;
    }
    let deadline = Instant::now() + LEASE_PATIENCE;
    while control(libc::F_SETLEASE, libc::F_WRLCK) != 0
        && io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock
        && Instant::now() < deadline
    {
        std::thread::sleep(LEASE_RETRY_INTERVAL);
    }
}

/// Writes only from the first byte that differs, and so that the file is whole lines at every step.
fn overwrite(file: &File, old: &[u8], mut new: Vec<u8>) -> io::Result<()> {
    let length = new.len();
    let common = old.iter().zip(&new).take_while(|(old, new)| old == new).count();
    // The room is taken first, so that a full disk leaves the old text as it was.
    if let Err(error) = file.write_all_at(&vec![b'\n'; length.saturating_sub(old.len())], old.len() as u64) {
        file.set_len(old.len() as u64)?;
        return Err(error);
    }
    new.resize(length.max(old.len()), b'\n');
    file.write_all_at(&new[common..], common as u64)?;
    file.set_len(length as u64)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn no_line_that_another_writer_appends_meanwhile_is_lost() {
        let file = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        let is_ours = |line: &&[u8]| line.starts_with(b"ours");
        let with_ours = |text: &[u8], count: usize| {
            let theirs = text.split_inclusive(|&byte| byte == b'\n').filter(|line| !is_ours(line));
            [theirs.collect::<Vec<_>>().concat(), b"ours\n".repeat(count)].concat()
        };
        std::thread::scope(|scope| {
            let appender = scope.spawn(|| {
                for number in 0..2000 {
                    let mut file = OpenOptions::new().append(true).open(&file).unwrap();
                    file.write_all(format!("{number}\n").as_bytes()).unwrap();
                    drop(file);
                    std::thread::sleep(Duration::from_micros(50));
                }
            });
            for count in (0..7).cycle().take_while(|_| !appender.is_finished()) {
                edit(&file, |text| with_ours(text, count)).unwrap();
            }
        });
        edit(&file, |text| with_ours(text, 0)).unwrap();
        let expected: String = (0..2000).map(|number| format!("{number}\n")).collect();
        assert_eq!(std::fs::read_to_string(&file).unwrap(), expected);
    }
}
