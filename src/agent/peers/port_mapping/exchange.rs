//! What the three protocols share: a request, a grant, and asking the router by UDP.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::timeout;

/// PCP took this port over from NAT-PMP.
pub const PCP_PORT: u16 = 5351;
/// A question is sent once for each of these waits, which double as in RFC 6886 section 3.1.
const WAITS: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(500)];
/// No message of PCP is longer (RFC 6887 section 7).
const MAX_ANSWER: usize = 1100;

#[derive(Clone, Copy, PartialEq)]
pub struct Request {
    pub router: Ipv4Addr,
    /// Where the node listens by UDP.
    pub inside: SocketAddrV4,
    /// The port to ask for. The router may pick another.
    pub outside_port: u16,
    pub lifetime: Duration,
    /// PCP lets only a client that knows this change the mapping.
    pub nonce: [u8; 12],
}

#[derive(Debug, PartialEq)]
pub struct Grant {
    pub outside: SocketAddrV4,
    pub lifetime: Duration,
}

impl Request {
    pub fn lifetime_in_seconds(&self) -> u32 {
        self.lifetime.as_secs() as u32
    }

    /// Sends `question` to each of `destinations`, until `parse` makes something of a datagram from the
    /// router.
    pub async fn ask<T>(
        &self,
        destinations: &[SocketAddr],
        question: &[u8],
        parse: impl Fn(&[u8]) -> Option<io::Result<T>>,
    ) -> io::Result<T> {
        let socket = UdpSocket::bind((*self.inside.ip(), 0)).await?;
        for wait in WAITS {
            for &destination in destinations {
                socket.send_to(question, destination).await?;
            }
            let receive = async {
                let mut answer = [0; MAX_ANSWER];
                loop {
                    let (length, from) = socket.recv_from(&mut answer).await?;
                    if let Some(outcome) = parse(&answer[..length]).filter(|_| from.ip() == self.router) {
                        return outcome;
                    }
                }
            };
            if let Ok(outcome) = timeout(wait, receive).await {
                return outcome;
            }
        }
        Err(io::Error::new(ErrorKind::TimedOut, "no answer"))
    }
}

pub fn refusal(code: u16) -> io::Error {
    io::Error::other(format!("refused with code {code}"))
}
