//! The node's end of the control socket.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{broadcast, mpsc};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Captured, Questions, Reply, Request};
use crate::config::paths;
use crate::os::{descriptors, files, host};
use crate::stack::Guest;

const MAX_CLIENTS: usize = 256;
const MAX_REQUEST: u64 = 16_384;
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);

/// Where requests go.
#[derive(Clone)]
pub struct Handles {
    pub questions: Questions,
    pub captures: broadcast::Sender<Captured>,
    pub capture_began: std::sync::Arc<tokio::sync::Notify>,
    pub guests: mpsc::Sender<Guest>,
}

/// Removes its socket when dropped.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    pub fn bind(path: &Path) -> Result<Self> {
        let unusable =
            || format!("cannot make the control socket {}; name another with --socket", path.display());
        let folder = path.parent().unwrap_or(path);
        let create =
            if folder == paths::runtime_dir() { files::create_own_dir } else { files::create_private_dir };
        create(folder).with_context(unusable)?;
        if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) {
            match std::os::unix::net::UnixStream::connect(path) {
                Ok(_) => {
                    bail!("another node is answering at {}; give this one its own --socket", path.display())
                }
                // Left by a node that was killed.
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
}

impl Drop for Listener {
    fn drop(&mut self) {
        std::fs::remove_file(&self.path).ok();
    }
}

/// Never returns.
pub async fn serve(listener: Listener, handles: Handles) {
    let mut clients = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.socket.accept().await else {
            // Out of descriptors, which trying again at once would not mend.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        while clients.try_join_next().is_some() {}
        let is_allowed = stream.peer_cred().is_ok_and(|peer| [0, host::user_id()].contains(&peer.uid()));
        let refusal = match (is_allowed, clients.len() < MAX_CLIENTS) {
            (true, true) => {
                clients.spawn(converse(BufReader::new(stream), handles.clone()));
                continue;
            }
            (true, false) => format!("the node has {MAX_CLIENTS} clients already; end some of them"),
            (false, _) => "the node belongs to another user; run this as that user, or with sudo".into(),
        };
        // A new socket has room for one line.
        let line = serde_json::json!(Reply::<()>::Err(refusal)).to_string() + "\n";
        stream.into_std().and_then(|mut stream| io::Write::write_all(&mut stream, line.as_bytes())).ok();
    }
}

async fn converse(mut stream: BufReader<UnixStream>, handles: Handles) -> io::Result<()> {
    let mut line = Vec::new();
    timeout(REQUEST_PATIENCE, (&mut stream).take(MAX_REQUEST).read_until(b'\n', &mut line)).await??;
    match serde_json::from_slice(&line) {
        Ok(Request::Ask(question)) => write(&mut stream, handles.questions.ask(question).await).await,
        Ok(Request::Capture) => {
            let mut packets = handles.captures.subscribe();
            handles.capture_began.notify_one();
            write(&mut stream, Ok(())).await?;
            loop {
                let packet = packets.recv().await.map_err(|_| "the capture could not keep up".to_owned());
                write(&mut stream, packet).await?;
            }
        }
        Ok(Request::Exec) => {
            write(&mut stream, Ok(())).await?;
            let socket = stream.get_ref();
            let received = timeout(
                REQUEST_PATIENCE,
                socket.async_io(Interest::READABLE, || descriptors::receive(socket)),
            )
            .await??;
            let [tun, dns_udp, dns_tcp, process] = received.try_into().map_err(|_| ErrorKind::InvalidData)?;
            let taken = handles.guests.send(Guest { tun, dns_udp, dns_tcp, process }).await;
            write(&mut stream, taken.map_err(|_| "the node is stopping".into())).await
        }
        Err(_) => {
            write::<()>(
                &mut stream,
                Err("the node does not know this request; is it an older tunhop?".into()),
            )
            .await
        }
    }
}

async fn write<T: Serialize>(stream: &mut BufReader<UnixStream>, reply: Reply<T>) -> io::Result<()> {
    stream.write_all((serde_json::to_string(&reply)? + "\n").as_bytes()).await
}
