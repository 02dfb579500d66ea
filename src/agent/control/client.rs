//! A command's end of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;

use super::protocol::{Question, Reply, Request};
use crate::config::{other_users, paths};
use crate::os::local_socket::Stream;

const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

/// The error for a socket at which no node listens.
#[derive(Debug, thiserror::Error)]
#[error("no node answers at {}; start one with `tunhop up --detach` or `tunhop service install`, or name \
     its --socket", .0.display())]
pub struct NoNode(pub PathBuf);

/// A connection to a running node, on which one request has been sent.
pub struct Client {
    stream: BufReader<Stream>,
    /// The part of the next line that has arrived so far.
    line: Vec<u8>,
}

impl Client {
    /// Asks the node at `socket` a question, and returns its answer.
    pub fn ask<T: DeserializeOwned>(socket: &Path, question: Question) -> Result<T> {
        Self::open(socket, &Request::Ask(question)).map(|(_, answer)| answer)
    }

    pub fn connect(socket: &Path) -> Result<Stream> {
        let place = socket.display();
        Stream::connect(socket).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                anyhow!("{place} belongs to another user; run this as the node's user, or with sudo")
            }
            _ => match other_users::hint_at_node().filter(|_| socket == paths::socket()) {
                Some(hint) => anyhow!("no node of this user's is running; {hint}"),
                None => NoNode(socket.into()).into(),
            },
        })
    }

    /// Sends a request and reads the first line of its answer.
    pub fn open<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<(Self, T)> {
        let mut stream = Self::connect(socket)?;
        // If the node has hung up already, it has said why, and that is read below.
        stream.write_all((serde_json::to_string(request)? + "\n").as_bytes()).ok();
        let mut client = Self { stream: BufReader::new(stream), line: Vec::new() };
        let answer = client.await_reply()?;
        Ok((client, answer))
    }

    pub fn stream(&self) -> &Stream {
        self.stream.get_ref()
    }

    /// Reads the next line of the answer, which the node owes.
    pub fn await_reply<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.next(REPLY_TIMEOUT)?.context("the node does not answer; is it suspended?")
    }

    /// Reads the next line of the answer. Returns `None` if nothing came within `timeout`.
    pub fn next<T: DeserializeOwned>(&mut self, timeout: Duration) -> Result<Option<T>> {
        // macOS refuses this once the node has answered and hung up, and then no read can wait.
        self.stream.get_ref().set_read_timeout(Some(timeout)).ok();
        match self.stream.read_until(b'\n', &mut self.line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Ok(0) | Err(_) => bail!("the node has closed the connection"),
            Ok(_) => {}
        }
        let reply: Reply<T> = serde_json::from_slice(&std::mem::take(&mut self.line))
            .context("the node is another version of tunhop; restart it")?;
        reply.map(Some).map_err(anyhow::Error::msg)
    }
}
