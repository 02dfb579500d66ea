//! Makes the control socket, and knows who may use it.

use std::cell::Cell;
use std::io;
use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::config::{Readers, paths};
use crate::os::Caller;
use crate::os::local_socket::{self, Connection, Stream};

/// The listening control socket. Dropping it removes the socket.
pub struct Listener {
    socket: local_socket::Listener,
    readers: Cell<Readers>,
}

impl Listener {
    /// Makes a socket at `path`. Fails if another node answers there.
    pub fn bind(path: &Path, readers: Readers) -> Result<Self> {
        if let Ok(stream) = Stream::connect(path) {
            let pid = local_socket::listener_of(&stream).map(|(pid, _)| pid).filter(|&pid| pid != 0);
            bail!(
                "another node is answering at {}{}; `tunhop down` stops it, or give this one its own --socket",
                path.display(),
                pid.map(|pid| format!(", as process {pid}")).unwrap_or_default()
            );
        }
        let unusable =
            || format!("cannot make the control socket {}; name another with --socket", path.display());
        let socket = local_socket::Listener::bind(path, &paths::runtime_dir()).with_context(unusable)?;
        let listener = Self { socket, readers: readers.into() };
        listener.set_readers(readers).with_context(unusable)?;
        Ok(listener)
    }

    pub fn readers(&self) -> Readers {
        self.readers.get()
    }

    pub fn set_readers(&self, readers: Readers) -> io::Result<()> {
        self.readers.set(readers);
        self.socket.set_public(readers == Readers::All)
    }

    pub async fn accept(&self) -> io::Result<(Connection, Caller)> {
        self.socket.accept().await
    }
}
