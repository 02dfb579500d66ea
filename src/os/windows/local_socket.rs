//! The socket by which commands reach a node: two named pipes, whose names come from the socket's path.
//!
//! Only the owner may open the first, and everybody the second. So the system checks who a caller is, and the
//! node needs only to know by which pipe a call has come.

use std::cell::Cell;
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;
use tokio::net::windows::named_pipe::{NamedPipeServer, ServerOptions};
use tokio::sync::Mutex;
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;
use windows_sys::Win32::Storage::FileSystem::{FILE_GENERIC_READ, FILE_WRITE_DATA, SECURITY_IDENTIFICATION};
use windows_sys::Win32::System::Pipes::{GetNamedPipeServerProcessId, PeekNamedPipe};

use super::places;
use super::security::{Descriptor, Owner};
use super::win32::check;
use crate::os::Caller;

/// A pipe's whole name may have 256 characters.
pub const MAX_PATH: usize = 200;

/// These rights leave out FILE_CREATE_PIPE_INSTANCE, with which a caller could answer in the node's place.
const CALLERS_RIGHTS: u32 = FILE_GENERIC_READ | FILE_WRITE_DATA;
/// Between two callers, a pipe has for a moment no instance that is free.
const BUSY_PATIENCE: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(1);

const OWNER: Caller = Caller::Owner;
/// The pipe does not tell other users apart.
const READER: Caller = Caller::Other(0);

/// The node's end.
pub type Connection = NamedPipeServer;

fn pipe_name(path: &Path, caller: Caller) -> io::Result<String> {
    // Only administrators can make a pipe with this prefix, so no user can take the name of root's node.
    let is_roots = path.starts_with(places::system_runtime_dir());
    let prefix = if is_roots { r"ProtectedPrefix\Administrators\" } else { "" };
    let path = std::path::absolute(path)?.to_string_lossy().to_lowercase().replace(['\\', '/', ':'], "|");
    let role = if caller == OWNER { "owner" } else { "readers" };
    Ok(format!(r"\\.\pipe\{prefix}tunhop-{role}-{path}"))
}

/// One of the two pipes, with the instance that waits for the next caller.
struct Pipe {
    name: String,
    caller: Caller,
    waiting: NamedPipeServer,
}

impl Pipe {
    fn create(path: &Path, caller: Caller) -> io::Result<Self> {
        let name = pipe_name(path, caller)?;
        let waiting = new_instance(ServerOptions::new().first_pipe_instance(true), &name, caller)?;
        Ok(Self { name, caller, waiting })
    }

    /// It is cancel safe.
    async fn accept(&mut self) -> io::Result<(Connection, Caller)> {
        let outcome = self.waiting.connect().await;
        let next = new_instance(&ServerOptions::new(), &self.name, self.caller)?;
        let connection = std::mem::replace(&mut self.waiting, next);
        outcome.map(|()| (connection, self.caller))
    }
}

fn new_instance(options: &ServerOptions, name: &str, caller: Caller) -> io::Result<NamedPipeServer> {
    let for_everyone = if caller == OWNER { String::new() } else { format!("(A;;{CALLERS_RIGHTS:#x};;;WD)") };
    let descriptor = Descriptor::private_with(&for_everyone)?;
    let mut attributes = descriptor.attributes();
    // SAFETY: the attributes and their descriptor outlive the call.
    unsafe { options.create_with_security_attributes_raw(name, (&raw mut attributes).cast()) }
}

/// The pipes go when this is dropped, or the process ends.
pub struct Listener(Mutex<[Pipe; 2]>);

impl Listener {
    /// Fails if any process has made the pipes of `path` already.
    pub fn bind(path: &Path, _default_folder: &Path) -> io::Result<Self> {
        Ok(Self(Mutex::new([Pipe::create(path, OWNER)?, Pipe::create(path, READER)?])))
    }

    /// Other users can always connect. The node refuses them itself, if it is to.
    pub fn set_public(&self, _is_public: bool) -> io::Result<()> {
        Ok(())
    }

    pub async fn accept(&self) -> io::Result<(Connection, Caller)> {
        let [owners, readers] = &mut *self.0.lock().await;
        tokio::select! {
            biased;
            outcome = owners.accept() => outcome,
            outcome = readers.accept() => outcome,
        }
    }
}

/// Sends a short `line` and hangs up. A new pipe has room for it, so the task ends at once.
pub fn hang_up_with(mut connection: Connection, line: String) {
    tokio::spawn(async move { connection.write_all(line.as_bytes()).await });
}

/// A command's end, which blocks.
pub struct Stream {
    pipe: File,
    owner: Owner,
    read_timeout: Cell<Option<Duration>>,
}

impl Stream {
    /// Any user can make a pipe of any name, so this refuses one that the node's user cannot have made.
    pub fn connect(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let (pipe, caller) = match open(&pipe_name(path, OWNER)?) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                (open(&pipe_name(path, READER)?)?, READER)
            }
            outcome => (outcome?, OWNER),
        };
        let owner = Owner::of(&pipe)?;
        let is_impostor = match owner {
            Owner::Root => false,
            _ if path.starts_with(places::system_runtime_dir()) => true,
            Owner::ThisUser => false,
            Owner::Other => caller == OWNER,
        };
        if is_impostor {
            return Err(ErrorKind::PermissionDenied.into());
        }
        Ok(Self { pipe, owner, read_timeout: Cell::new(None) })
    }

    /// Has a read fail with `WouldBlock` once nothing has come for `timeout`.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.read_timeout.set(timeout);
        Ok(())
    }

    /// Whether a read would return at once, as it also does when the node has hung up.
    fn is_readable(&self) -> bool {
        let mut waiting = 0;
        // SAFETY: the handle is open, and the call writes only the one integer.
        let outcome = check(unsafe {
            PeekNamedPipe(self.pipe.as_raw_handle(), null_mut(), 0, null_mut(), &raw mut waiting, null_mut())
        });
        outcome.is_err() || waiting > 0
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = Instant::now();
        while let Some(timeout) = self.read_timeout.get().filter(|_| !self.is_readable()) {
            if start.elapsed() >= timeout {
                return Err(ErrorKind::WouldBlock.into());
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        self.pipe.read(buffer)
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pipe.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn open(name: &str) -> io::Result<File> {
    let mut options = OpenOptions::new();
    // The other end may learn who we are, and cannot act as us.
    options.access_mode(CALLERS_RIGHTS).security_qos_flags(SECURITY_IDENTIFICATION);
    let deadline = Instant::now() + BUSY_PATIENCE;
    loop {
        match options.open(name) {
            Err(error)
                if error.raw_os_error() == Some(ERROR_PIPE_BUSY as i32) && Instant::now() < deadline =>
            {
                std::thread::sleep(POLL_INTERVAL)
            }
            outcome => return outcome,
        }
    }
}

/// Returns the id of the process that listens at the other end of `stream`, and whether it is this user's.
pub fn listener_of(stream: &Stream) -> Option<(u32, bool)> {
    let mut pid = 0;
    // SAFETY: the handle is open, and the call writes one integer.
    check(unsafe { GetNamedPipeServerProcessId(stream.pipe.as_raw_handle(), &raw mut pid) }).ok()?;
    Some((pid, stream.owner.is_this_process()))
}
