//! Links over TCP, for networks that block UDP. Each frame goes behind its length in two bytes.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::services::MeshWire;
use crate::overlay::frame::Kind;
use crate::overlay::{DropReason, Endpoint};
use crate::stack::Wire;

/// Accepted connections. A stranger's is closed after `FIRST_WORD_PATIENCE`.
const MAX_ACCEPTED: usize = 1024;
/// We write only to members, so a connection on which we have nothing to say is of no use.
const FIRST_WORD_PATIENCE: Duration = Duration::from_secs(3);
const IDLE_PATIENCE: Duration = Duration::from_secs(10);
const CONNECT_PATIENCE: Duration = Duration::from_secs(4);
const RECONNECT_GAP: Duration = Duration::from_secs(2);
/// Batches that wait for one connection. Beyond them packets are dropped, as TCP inside needs them to be.
const DATA_BACKLOG: usize = 32;
const CONTROL_BACKLOG: usize = 1024;
/// What the kernel may hold unsent. More would only delay the control frames behind it.
const UNSENT_LIMIT: u32 = 64 << 10;
const READ_SIZE: usize = 1 << 16;

/// For control frames, and for data.
type Queues<T> = [T; 2];
type Backlog = Queues<Receiver<Vec<u8>>>;

pub struct Streams {
    connections: Mutex<HashMap<SocketAddr, Queues<Sender<Vec<u8>>>>>,
    dials: Sender<(SocketAddr, Backlog)>,
}

/// The part that runs on the services' thread.
pub struct Switchboard {
    own: SocketAddr,
    listener: Option<std::net::TcpListener>,
    dials: Receiver<(SocketAddr, Backlog)>,
}

/// Conntrack that we make have the node's port too, by which installed routes know them.
fn bound(own: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(own), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    socket.set_nonblocking(true)?;
    if own.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&own.into()).map(|()| socket)
}

impl Streams {
    pub fn new(own: SocketAddr) -> (Self, Switchboard) {
        let listener = bound(own).and_then(|socket| socket.listen(256).map(|()| socket.into()));
        let listener = listener.inspect_err(|error| {
            tracing::warn!("cannot listen on TCP {own} ({error}); others can link to this node only by UDP")
        });
        let (sender, dials) = mpsc::channel(64);
        (
            Self { connections: Mutex::default(), dials: sender },
            Switchboard { own, listener: listener.ok(), dials },
        )
    }

    /// Queues the frames that lie `stride` apart. Only a knock opens a connection.
    pub fn send(
        &self,
        to: SocketAddr,
        frames: &[u8],
        stride: usize,
        is_data: bool,
    ) -> Result<(), DropReason> {
        if Kind::of(frames) == Ok(Kind::Knock) && !self.lock().contains_key(&to) {
            let place = self.dials.try_reserve().map_err(|_| DropReason::QueueFull)?;
            place.send((to, self.register(to)));
        }
        let mut bytes = Vec::with_capacity(frames.len() + 2 * frames.len().div_ceil(stride));
        for frame in frames.chunks(stride) {
            bytes.extend((frame.len() as u16).to_be_bytes());
            bytes.extend_from_slice(frame);
        }
        self.lock().get(&to).ok_or(DropReason::SendFailed)?[usize::from(is_data)]
            .try_send(bytes)
            .map_err(|_| DropReason::QueueFull)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<SocketAddr, Queues<Sender<Vec<u8>>>>> {
        self.connections.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn register(&self, remote: SocketAddr) -> Backlog {
        let (control, data) = (mpsc::channel(CONTROL_BACKLOG), mpsc::channel(DATA_BACKLOG));
        self.lock().insert(remote, [control.0, data.0]);
        [control.1, data.1]
    }

    fn forget_closed(&self) {
        self.lock().retain(|_, [control, _]| !control.is_closed());
    }
}

impl Switchboard {
    pub async fn run(mut self, wire: Rc<MeshWire>) -> io::Result<()> {
        if let Some(listener) = self.listener {
            spawn_local(accept_all(TcpListener::from_std(listener)?, wire.clone()));
        }
        while let Some((to, mut backlog)) = self.dials.recv().await {
            let (own, wire) = (self.own, wire.clone());
            spawn_local(async move {
                match timeout(CONNECT_PATIENCE, connect(own, to)).await {
                    Ok(Ok(stream)) => drop(carry(stream, to, &mut backlog, &wire).await),
                    _ => sleep(RECONNECT_GAP).await,
                }
                drop(backlog);
                wire.shared.streams.forget_closed();
            });
        }
        Ok(())
    }
}

async fn connect(own: SocketAddr, to: SocketAddr) -> io::Result<TcpStream> {
    let to = match (own, to) {
        (SocketAddr::V6(_), SocketAddr::V4(to)) => (to.ip().to_ipv6_mapped(), to.port()).into(),
        _ => to,
    };
    TcpSocket::from_std_stream(bound(own)?.into()).connect(to).await
}

async fn accept_all(listener: TcpListener, wire: Rc<MeshWire>) {
    let places = Arc::new(Semaphore::new(MAX_ACCEPTED));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, mut from)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        if from.ip().to_canonical().is_ipv4() {
            from.set_ip(from.ip().to_canonical());
        }
        let wire = wire.clone();
        spawn_local(async move {
            carry(stream, from, &mut wire.shared.streams.register(from), &wire).await.ok();
            wire.shared.streams.forget_closed();
            drop(place);
        });
    }
}

async fn carry(
    mut stream: TcpStream,
    remote: SocketAddr,
    backlog: &mut Backlog,
    wire: &Rc<MeshWire>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // No TIME_WAIT, since the next connection has the same two ports.
    stream.set_zero_linger()?;
    SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_LIMIT)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(IDLE_PATIENCE))?;
    let (reader, writer) = stream.split();
    tokio::select! {
        outcome = read_frames(reader, Endpoint { is_tcp: true, ..remote.into() }, wire) => outcome,
        outcome = write_frames(writer, backlog) => outcome,
    }
}

async fn read_frames(mut reader: ReadHalf<'_>, from: Endpoint, wire: &Rc<MeshWire>) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(256);
    while timeout(IDLE_PATIENCE, reader.read_buf(&mut buffer)).await?? > 0 {
        let (was_full, mut rest) = (buffer.len() == buffer.capacity(), &mut buffer[..]);
        while let Some(length) = rest
            .first_chunk()
            .map(|&length| 2 + usize::from(u16::from_be_bytes(length)))
            .filter(|&length| length <= rest.len())
        {
            let frame;
            (frame, rest) = rest.split_at_mut(length);
            wire.receive(from, &mut frame[2..]);
        }
        wire.flush();
        let unread = rest.len();
        buffer.drain(..buffer.len() - unread);
        if was_full {
            buffer.reserve(buffer.capacity().min(READ_SIZE / 2) * 2);
        }
    }
    Ok(())
}

async fn write_frames(mut writer: WriteHalf<'_>, [control, data]: &mut Backlog) -> io::Result<()> {
    let mut patience = FIRST_WORD_PATIENCE;
    loop {
        let bytes = tokio::select! {
            biased;
            Some(bytes) = control.recv() => bytes,
            Some(bytes) = data.recv() => bytes,
            () = sleep(patience) => return Ok(()),
        };
        writer.write_all(&bytes).await?;
        patience = IDLE_PATIENCE;
    }
}
