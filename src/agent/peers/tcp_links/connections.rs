//! Dials and accepts the connections of TCP links, and moves frames over them. It runs on the stack's thread.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::sync::mpsc::Receiver;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::dialling::{Dialling, bound_socket};
use super::framing;
use super::queues::{Backlog, Dial, TcpLinks};
use crate::agent::datapath::MeshWire;
use crate::agent::datapath::Shared;
use crate::config::Settings;
use crate::os::errors::ACCEPT_RETRY_DELAY;
use crate::os::{host, tcp};
use crate::overlay::{Counters, Endpoint};
use crate::stack::Wire;

/// At most this many accepted connections are open at once.
const MAX_ACCEPTED: usize = 1024;
const LISTEN_BACKLOG: i32 = 256;
/// A connection is closed if we have had nothing to write to it for this long after it opened.
/// We write only to members, so that frees the place that a stranger has taken.
const FIRST_WRITE_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection is closed when either direction has been silent or stuck for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// After a failure to connect, the same address is not dialled for this long.
const REDIAL_DELAY: Duration = Duration::from_secs(2);

/// The read buffer starts small, so that an idle connection costs little, and grows when a read fills it.
const INITIAL_READ_SIZE: usize = 256;
const MAX_READ_SIZE: usize = 1 << 16;

/// Opens the connections that [`TcpLinks`] asks for, and accepts those of other nodes.
pub struct TcpConnector {
    dialling: Dialling,
    listener: Option<std::net::TcpListener>,
    dials: Receiver<Dial>,
}

impl TcpConnector {
    /// Listens on `local` if it can, and also returns the queues that feed the connections.
    pub fn bind(local: SocketAddr, settings: &Settings, counters: Arc<Counters>) -> (Self, TcpLinks) {
        let listener = listen(local).inspect_err(|error| {
            warn!("cannot listen on TCP {local} ({error}); others can link to this node only by UDP")
        });
        let (links, dials) = TcpLinks::new(counters);
        (Self { dialling: Dialling::new(local, settings), listener: listener.ok(), dials }, links)
    }

    /// Runs a task for each connection, whose frames go to `wire`.
    pub async fn run(mut self, wire: Rc<MeshWire>) -> io::Result<()> {
        if let Some(listener) = self.listener {
            spawn_local(accept_all(TcpListener::from_std(listener)?, wire.clone()));
        }
        let dialling = Rc::new(self.dialling);
        while let Some(request) = self.dials.recv().await {
            spawn_local(dial(dialling.clone(), request, wire.clone()));
        }
        Ok(())
    }
}

fn listen(local: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = bound_socket(local)?;
    socket.listen(LISTEN_BACKLOG)?;
    Ok(socket.into())
}

async fn dial(dialling: Rc<Dialling>, Dial { to, mut backlog }: Dial, wire: Rc<MeshWire>) {
    debug!(address = %to, "TCP link dialled");
    match connect(&dialling, to, wire.shared()).await {
        Ok(stream) => run_connection(stream, to, &mut backlog, &wire).await,
        Err(error) => {
            debug!(address = %to, %error, "TCP link cannot connect");
            // While the queues exist, no knock asks for another connection.
            sleep(REDIAL_DELAY).await;
        }
    }
    drop(backlog);
    wire.tcp_links().forget_closed();
}

async fn connect(dialling: &Dialling, to: SocketAddr, shared: &Shared) -> io::Result<TcpStream> {
    let links = &shared.tcp_links;
    let Some(proxy) = &dialling.proxy else {
        let outcome = dialling.connect_directly(to).await;
        links.set_last_dial(host::now(), to, outcome.as_ref().map(drop).map_err(io::Error::kind));
        return outcome;
    };
    let peer = links.name_of(to);
    let outcome = dialling.connect_through(proxy, shared, &peer).await;
    let failure = outcome.as_ref().err().map(|error| format!("cannot reach {peer} through {proxy}: {error}"));
    if links.set_proxy_failure(to, failure.clone())
        && let Some(failure) = failure
    {
        warn!("{failure}");
    }
    outcome
}

async fn accept_all(listener: TcpListener, wire: Rc<MeshWire>) {
    let permits = Arc::new(Semaphore::new(MAX_ACCEPTED));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, mut from)) = listener.accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };
        // An IPv6 socket shows an IPv4 peer under a mapped address. A real IPv6 address keeps its scope.
        if from.ip().to_canonical().is_ipv4() {
            from.set_ip(from.ip().to_canonical());
        }
        let wire = wire.clone();
        spawn_local(async move {
            debug!(address = %from, "TCP link accepted");
            let mut backlog = wire.tcp_links().register(from);
            run_connection(stream, from, &mut backlog, &wire).await;
            drop(backlog);
            wire.tcp_links().forget_closed();
            drop(permit);
        });
    }
}

/// Moves frames in both directions until the connection ends, and logs how it did.
async fn run_connection(stream: TcpStream, remote: SocketAddr, backlog: &mut Backlog, wire: &Rc<MeshWire>) {
    match exchange_frames(stream, remote, backlog, wire).await {
        Ok(()) => debug!(address = %remote, "TCP link closed"),
        Err(error) => debug!(address = %remote, %error, "TCP link failed"),
    }
}

async fn exchange_frames(
    mut stream: TcpStream,
    remote: SocketAddr,
    backlog: &mut Backlog,
    wire: &Rc<MeshWire>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // This avoids TIME_WAIT, which would block the next connection, since that has the same two ports.
    stream.set_zero_linger()?;

    tcp::set_user_timeout(&SockRef::from(&stream), IDLE_TIMEOUT)?;
    let (reader, writer) = stream.split();
    tokio::select! {
        outcome = read_frames(reader, Endpoint { is_tcp: true, ..remote.into() }, wire) => outcome,
        outcome = write_frames(writer, backlog) => outcome,
    }
}

async fn read_frames(mut reader: ReadHalf<'_>, from: Endpoint, wire: &Rc<MeshWire>) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(INITIAL_READ_SIZE);
    while timeout(IDLE_TIMEOUT, reader.read_buf(&mut buffer)).await?? > 0 {
        let was_full = buffer.len() == buffer.capacity();
        let consumed = framing::decode(&mut buffer, |frame| wire.receive(from, frame));
        wire.flush();
        buffer.drain(..consumed);
        if was_full {
            buffer.reserve((2 * buffer.capacity()).min(MAX_READ_SIZE));
        }
    }
    Ok(())
}

async fn write_frames(mut writer: WriteHalf<'_>, backlog: &mut Backlog) -> io::Result<()> {
    let mut idle_timeout = FIRST_WRITE_TIMEOUT;
    let mut unsent_limit = 0;
    let mut bytes = Vec::new();
    loop {
        bytes.clear();
        tokio::select! {
            biased;
            Some(frame) = backlog.control.recv() => framing::encode(&frame, &mut bytes),
            limit = backlog.data.take_burst(&mut bytes) => {
                // Whatever more the kernel held unsent would delay the control frames and the sparse flows.
                if std::mem::replace(&mut unsent_limit, limit) != limit {
                    tcp::limit_unsent(&SockRef::from(writer.as_ref()), limit as u32)?;
                }
            }
            () = sleep(idle_timeout) => return Ok(()),
        }
        writer.write_all(&bytes).await?;
        idle_timeout = IDLE_TIMEOUT;
    }
}
