//! The socket by which commands reach a node: a Unix socket, whose file's mode says who may connect.

use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use nix::sys::socket::{getsockopt, sockopt};
use tokio::net::UnixListener;

use super::{files, host};
use crate::os::Caller;

/// The size of `sun_path`, less its terminator.
pub const MAX_PATH: usize = if cfg!(target_os = "macos") { 103 } else { 107 };

const PUBLIC_DIR: u32 = 0o755;
const PUBLIC_SOCKET: u32 = 0o666;
const PRIVATE_SOCKET: u32 = 0o600;

/// A command's end, which blocks.
pub type Stream = std::os::unix::net::UnixStream;
/// The node's end.
pub type Connection = tokio::net::UnixStream;

/// Dropping this removes the socket's file.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Listens at `path`, where no node may be answering. `default_folder` must belong to this user.
    pub fn bind(path: &Path, default_folder: &Path) -> io::Result<Self> {
        let folder = path.parent().unwrap_or(path);
        // A folder that the user has made keeps its mode, and so may keep others out.
        let is_ours = folder == default_folder || !folder.exists();
        if folder == default_folder {
            files::create_own_dir(folder)?;
        } else {
            files::create_private_dir(folder)?;
        }
        if is_ours {
            files::set_mode(folder, PUBLIC_DIR)?;
        }
        if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) {
            match Stream::connect(path) {
                // A node that was killed has left this socket behind.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => std::fs::remove_file(path)?,
                outcome => drop(outcome?),
            }
        }
        Ok(Self { socket: UnixListener::bind(path)?, path: path.into() })
    }

    /// Sets whether other users may connect.
    pub fn set_public(&self, is_public: bool) -> io::Result<()> {
        files::set_mode(&self.path, if is_public { PUBLIC_SOCKET } else { PRIVATE_SOCKET })
    }

    pub async fn accept(&self) -> io::Result<(Connection, Caller)> {
        loop {
            let (connection, _) = self.socket.accept().await?;
            // macOS does not say who a caller was that has hung up already.
            let Ok(user) = connection.peer_cred().map(|peer| peer.uid()) else { continue };
            let is_owner = [host::ROOT_USER_ID, host::user_id()].contains(&user);
            return Ok((connection, if is_owner { Caller::Owner } else { Caller::Other(user) }));
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        std::fs::remove_file(&self.path).ok();
    }
}

/// Sends a short `line` and hangs up. A new socket has room for it, so this needs no task.
pub fn hang_up_with(connection: Connection, line: String) {
    if let Ok(mut stream) = connection.into_std() {
        stream.write_all(line.as_bytes()).ok();
    }
}

/// Returns the id of the process that listens at the other end of `stream`, and whether it was this user's
/// when it began to. The id is zero if it is in another PID namespace.
pub fn listener_of(stream: &Stream) -> Option<(u32, bool)> {
    #[cfg(target_os = "linux")]
    let (pid, user) =
        getsockopt(stream, sockopt::PeerCredentials).map(|peer| (peer.pid(), peer.uid())).ok()?;
    #[cfg(target_os = "macos")]
    let (pid, user) = (
        getsockopt(stream, sockopt::LocalPeerPid).ok()?,
        getsockopt(stream, sockopt::LocalPeerCred).ok()?.uid(),
    );
    Some((pid as u32, user == host::user_id()))
}
