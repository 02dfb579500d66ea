//! Makes the control socket's file, and removes it again.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tokio::net::{UnixListener, UnixStream};

use crate::config::paths;
use crate::os::files;

/// The listening control socket. Dropping it removes its file.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Makes a socket at `path` that only this user can connect to. Fails if another node answers there.
    pub fn bind(path: &Path) -> Result<Self> {
        let unusable =
            || format!("cannot make the control socket {}; name another with --socket", path.display());
        let folder = path.parent().unwrap_or(path);
        if folder == paths::runtime_dir() {
            files::create_own_dir(folder).with_context(unusable)?;
        } else {
            files::create_private_dir(folder).with_context(unusable)?;
        }
        if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) {
            match std::os::unix::net::UnixStream::connect(path) {
                Ok(_) => {
                    bail!("another node is answering at {}; give this one its own --socket", path.display())
                }
                // A node that was killed has left this socket behind.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    std::fs::remove_file(path).with_context(unusable)?
                }
                Err(error) => return Err(error).with_context(unusable),
            }
        }
        let listener = Self { socket: UnixListener::bind(path).with_context(unusable)?, path: path.into() };
        files::make_private(path).with_context(unusable)?;
        Ok(listener)
    }

    pub async fn accept(&self) -> io::Result<UnixStream> {
        self.socket.accept().await.map(|(stream, _)| stream)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        std::fs::remove_file(&self.path).ok();
    }
}
