//! The node's end of the control socket, which reads each client's request and writes its replies.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{Notify, broadcast, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::admission::{Admission, Place};
use super::listener::Listener;
use super::protocol::{Captured, Question, Reply, Request, RotateRequest};
use super::questions::{Asker, Questions};
use crate::config::Readers;
use crate::os::Caller;
use crate::os::errors::ACCEPT_RETRY_DELAY;
use crate::os::local_socket::{self, Connection};
use crate::stack::Guest;

const MAX_REQUEST_BYTES: u64 = 16_384;
/// The owner may hand over a whole rotation.
const MAX_OWNER_REQUEST_BYTES: u64 = 2 * RotateRequest::MAX_SIGNED_BYTES;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const QUESTION_BACKLOG: usize = 16;
/// A reader gets this long to take its reply, and then loses its place.
const READER_TIMEOUT: Duration = Duration::from_secs(15);

/// After a reader's question, the next waits this many times as long as the answer took.
const REST_PER_ANSWER_TIME: u32 = 4;

const OWNER_ONLY: &str = "only the node's own user and root may do that; run this with sudo";

/// What a client needs the event loop to do.
pub enum Call {
    Question(Question, Asker),
    BeginCapture,
}

/// The control socket's server. Dropping it ends every client's task, and removes the socket.
pub struct Server {
    /// The loop that accepts clients.
    /// It is no task of its own, so that it ends as soon as the server is dropped.
    accepting: Pin<Box<dyn Future<Output = Infallible>>>,
    listener: Rc<Listener>,
    handles: Handles,
    questions: mpsc::Receiver<(Question, Asker)>,
    readers_questions: mpsc::Receiver<(Question, Asker)>,
    /// When the reader's question that is being answered was handed out.
    answering_since: Option<Instant>,
    readers_not_before: Instant,
}

/// The queues to which a client's task passes its request.
#[derive(Clone)]
struct Handles {
    questions: Questions,
    readers_questions: Questions,
    captures: broadcast::Sender<Captured>,
    capture_began: Arc<Notify>,
    guests: mpsc::Sender<Guest>,
}

impl Server {
    /// Makes a server whose captures read from `captures`, and whose `tunhop exec` commands go to `guests`.
    pub fn new(
        listener: Listener,
        captures: broadcast::Sender<Captured>,
        guests: mpsc::Sender<Guest>,
    ) -> Self {
        let (question_sender, questions) = mpsc::channel(QUESTION_BACKLOG);
        let (readers_sender, readers_questions) = mpsc::channel(QUESTION_BACKLOG);
        let listener = Rc::new(listener);
        let handles = Handles {
            questions: Questions(question_sender),
            readers_questions: Questions(readers_sender),
            captures,
            capture_began: Arc::default(),
            guests,
        };
        Self {
            accepting: Box::pin(accept_all(listener.clone(), handles.clone())),
            listener,
            handles,
            questions,
            readers_questions,
            answering_since: None,
            readers_not_before: Instant::now(),
        }
    }

    /// Returns a way for the web site to ask questions, as a reader does.
    pub fn questions(&self) -> Questions {
        self.handles.readers_questions.clone()
    }

    pub fn set_readers(&self, readers: Readers) {
        if readers != self.listener.readers() {
            // A failure to change the file's mode lets nobody in, since each client is checked too.
            self.listener.set_readers(readers).ok();
        }
    }

    /// Accepts clients until one needs the event loop. It is cancel safe.
    pub async fn next(&mut self) -> Call {
        if let Some(start) = self.answering_since.take() {
            self.readers_not_before = Instant::now() + start.elapsed() * REST_PER_ANSWER_TIME;
        }
        let readers_question = async {
            sleep_until(self.readers_not_before).await;
            self.readers_questions.recv().await
        };
        tokio::select! {
            Some((question, asker)) = self.questions.recv() => Call::Question(question, asker),
            Some((question, asker)) = readers_question => {
                self.answering_since = Some(Instant::now());
                Call::Question(question, asker)
            }
            () = self.handles.capture_began.notified() => Call::BeginCapture,
            never = &mut self.accepting => match never {},
        }
    }
}

async fn accept_all(listener: Rc<Listener>, handles: Handles) -> Infallible {
    let mut admission = Admission::default();
    let mut clients = JoinSet::new();
    loop {
        let Ok((stream, caller)) = listener.accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };

        while clients.try_join_next().is_some() {}
        match admission.admit(caller) {
            Ok(place) if place.caller != Caller::Owner && listener.readers() == Readers::Owner => {
                refuse(stream, OWNER_ONLY.into())
            }
            Ok(place) => drop(clients.spawn(serve_client(BufReader::new(stream), place, handles.clone()))),
            Err(reason) => refuse(stream, reason),
        }
    }
}

/// Tells a client why it is refused.
fn refuse(stream: Connection, reason: String) {
    let line = serde_json::json!(Reply::<()>::Err(reason)).to_string() + "\n";
    local_socket::hang_up_with(stream, line);
}

async fn serve_client(mut stream: BufReader<Connection>, place: Place, handles: Handles) -> io::Result<()> {
    let mut line = Vec::new();
    let limit = if place.caller == Caller::Owner { MAX_OWNER_REQUEST_BYTES } else { MAX_REQUEST_BYTES };
    timeout(REQUEST_TIMEOUT, (&mut stream).take(limit).read_until(b'\n', &mut line)).await??;
    let stream = stream.get_mut();
    match serde_json::from_slice(&line) {
        Ok(Request::Ask(question)) if place.caller != Caller::Owner && question.is_for_readers() => {
            let reply = handles.readers_questions.ask(question).await;
            timeout(READER_TIMEOUT, write_reply(stream, reply)).await?
        }
        Ok(_) if place.caller != Caller::Owner => write_reply::<()>(stream, Err(OWNER_ONLY.into())).await,
        Ok(Request::Ask(question)) => write_reply(stream, handles.questions.ask(question).await).await,
        Ok(Request::Capture) => serve_capture(stream, &handles).await,
        Ok(Request::Exec) => take_guest(stream, &handles.guests).await,
        Err(_) => {
            let refusal = "the node does not know this request; is it an older tunhop?";
            write_reply::<()>(stream, Err(refusal.into())).await
        }
    }
}

/// Sends the client every OLSR packet, until it goes away.
async fn serve_capture(stream: &mut Connection, handles: &Handles) -> io::Result<()> {
    let mut packets = handles.captures.subscribe();
    handles.capture_began.notify_one();
    write_reply(stream, Ok(())).await?;
    loop {
        let packet = packets.recv().await.map_err(|_| "the capture could not keep up".to_owned());
        write_reply(stream, packet).await?;
    }
}

/// Receives the descriptors of a `tunhop exec`, and passes them to the stack.
async fn take_guest(stream: &mut Connection, guests: &mpsc::Sender<Guest>) -> io::Result<()> {
    write_reply(stream, Ok(())).await?;
    let guest = timeout(REQUEST_TIMEOUT, Guest::receive(stream)).await??;
    let taken = guests.send(guest).await;
    write_reply(stream, taken.map_err(|_| "the node is stopping".into())).await
}

async fn write_reply<T: Serialize>(stream: &mut Connection, reply: Reply<T>) -> io::Result<()> {
    stream.write_all((serde_json::to_string(&reply)? + "\n").as_bytes()).await
}
