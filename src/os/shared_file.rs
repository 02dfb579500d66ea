//! Edits a file that other programs read and write too, and that may be a bind mount, such as /etc/hosts.
//!
//! The edit is made in place. A new file under the old name would not reach a bind mount, and would lose the
//! old one's links, owner and security label.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

const MAX_BYTES: u64 = 64 << 20;

/// Replaces the text of `path` with what `change` makes of it, and returns whether that differs.
/// A file that needs no change is only read.
pub fn edit(path: &Path, change: impl Fn(&[u8]) -> Vec<u8>) -> io::Result<bool> {
    let old = read(&File::open(path)?)?;
    if change(&old) == old {
        return Ok(false);
    }
    let file = OpenOptions::new().read(true).write(true).open(path)?;
    #[cfg(not(portable))]
    super::linux::lease::keep_others_out(&file);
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

/// Writes only from the first byte that differs, and so that the file is whole lines at every step.
fn overwrite(file: &File, old: &[u8], mut new: Vec<u8>) -> io::Result<()> {
    let length = new.len();
    let common = old.iter().zip(&new).take_while(|(old, new)| old == new).count();
    // The room is taken first, so that a full disk leaves the old text as it was.
    if let Err(error) = write_at(file, old.len(), &vec![b'\n'; length.saturating_sub(old.len())]) {
        file.set_len(old.len() as u64)?;
        return Err(error);
    }
    new.resize(length.max(old.len()), b'\n');
    write_at(file, common, &new[common..])?;
    file.set_len(length as u64)
}

fn write_at(mut file: &File, offset: usize, bytes: &[u8]) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset as u64))?;
    file.write_all(bytes)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use std::time::Duration;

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
