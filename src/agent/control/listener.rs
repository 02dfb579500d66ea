//! Makes the control socket's file, and removes it again.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tokio::net::{UnixListener, UnixStream};

use crate::config::{Readers, paths};
use crate::os::files;
use crate::os::process::Process;

/// The listening control socket. Dropping it removes its file.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
    readers: Cell<Readers>,
}

impl Listener {
    /// Makes a socket at `path`. Fails if another node answers there.
    pub fn bind(path: &Path, readers: Readers) -> Result<Self> {
        let unusable =
            || format!("cannot make the control socket {}; name another with --socket", path.display());
        let folder = path.parent().unwrap_or(path);
        // A folder that the user has made keeps its mode, and so may keep others out.
        let is_ours = folder == paths::runtime_dir() || !folder.exists();
        if folder == paths::runtime_dir() {
            files::create_own_dir(folder).with_context(unusable)?;
        } else {
            files::create_private_dir(folder).with_context(unusable)?;
        }
        if is_ours {
            files::make_folder_public(folder).with_context(unusable)?;
        }
        if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) {
            match std::os::unix::net::UnixStream::connect(path) {
                Ok(stream) => {
                    let process =
                        Process::listening_on(&stream).map(|(node, _)| format!(", as process {}", node.pid));
                    bail!(
                        "another node is answering at {}{}; `tunhop down` stops it, or give this one its \
                         own --socket",
                        path.display(),
                        process.unwrap_or_default()
                    )
                }
                // A node that was killed has left this socket behind.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    std::fs::remove_file(path).with_context(unusable)?
                }
                Err(error) => return Err(error).with_context(unusable),
            }
        }
        let listener = Self {
            socket: UnixListener::bind(path).with_context(unusable)?,
            path: path.into(),
            readers: readers.into(),
        };
        listener.set_readers(readers).with_context(unusable)?;
        Ok(listener)
    }

    pub fn readers(&self) -> Readers {
        self.readers.get()
    }

    pub fn set_readers(&self, readers: Readers) -> io::Result<()> {
        self.readers.set(readers);
        match readers {
            Readers::All => files::make_socket_public(&self.path),
            Readers::Owner => files::make_private(&self.path),
        }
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
