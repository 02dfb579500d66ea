//! A DNS server for local programs, over UDP and TCP.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use simple_dns::{Packet, PacketFlag, RCODE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::resolve::reply_to;
use crate::overlay::DropReason;
use crate::stack::{Stack, accept_all, dial};

/// What a client that does not say otherwise can take over UDP (RFC 1035 section 4.2.1).
const PLAIN_UDP_SIZE: usize = 512;
const TCP_PATIENCE: Duration = Duration::from_secs(10);

/// Never returns.
pub async fn serve(stack: Rc<Stack>, udp: UdpSocket, tcp: TcpListener) {
    tokio::join!(serve_udp(&stack, Rc::new(udp)), accept_all(tcp, |client| serve_tcp(stack.clone(), client)));
}

async fn serve_udp(stack: &Rc<Stack>, socket: Rc<UdpSocket>) {
    loop {
        let Ok((query, client)) = dial::receive_from(&socket).await else { continue };
        let Ok(place) = stack.queries.clone().try_acquire_owned() else {
            stack.counters.count(DropReason::OverLimit);
            continue;
        };
        let (stack, socket) = (stack.clone(), socket.clone());
        spawn_local(async move {
            if let Some(reply) = stack.answer(&query).await.and_then(|reply| fit(&query, reply)) {
                socket.send_to(&reply, client).await.ok();
            }
            drop(place);
        });
    }
}

/// A reply that is too long becomes the word to ask again over TCP.
fn fit(query: &[u8], reply: Vec<u8>) -> Option<Vec<u8>> {
    let Ok(query) = Packet::parse(query) else { return Some(reply) };
    if reply.len() <= query.opt().map_or(0, |options| options.udp_packet_size.into()).max(PLAIN_UDP_SIZE) {
        return Some(reply);
    }
    let mut truncated = reply_to(&query, RCODE::NoError);
    truncated.set_flags(PacketFlag::TRUNCATION);
    truncated.build_bytes_vec().ok()
}

async fn serve_tcp(stack: Rc<Stack>, mut client: TcpStream) -> io::Result<()> {
    while let Some(reply) = stack.answer(&timeout(TCP_PATIENCE, read_message(&mut client)).await??).await {
        write_message(&mut client, &reply).await?;
    }
    Ok(())
}

/// RFC 1035 section 4.2.2.
pub async fn read_message(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await.map(|_| message)
}

pub async fn write_message(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat()).await
}
