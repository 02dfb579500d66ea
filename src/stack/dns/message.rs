//! Builds DNS messages, and frames them on TCP.

use std::io;

use simple_dns::rdata::OPT;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// The first question follows the header.
const HEADER_SIZE: usize = 12;
/// The size of datagram that our replies say we take. It fits the least MTU of IPv6.
const EDNS_UDP_SIZE: u16 = 1232;

/// Starts a reply to `query`, with no records yet.
pub fn reply_to<'a>(query: &Packet<'a>, code: RCODE) -> Packet<'a> {
    let mut reply = Packet::new_reply(query.id());
    reply.questions.clone_from(&query.questions);
    reply.set_flags(PacketFlag::RECURSION_AVAILABLE);
    if query.has_flags(PacketFlag::RECURSION_DESIRED) {
        reply.set_flags(PacketFlag::RECURSION_DESIRED);
    }
    *reply.rcode_mut() = code;
    offer_edns(&mut reply, query);
    reply
}

/// Gives `reply` an OPT record with no options if `query` has one, and else none (RFC 6891 section 7).
pub fn offer_edns(reply: &mut Packet, query: &Packet) {
    *reply.opt_mut() =
        query.opt().map(|_| OPT { opt_codes: Vec::new(), udp_packet_size: EDNS_UDP_SIZE, version: 0 });
}

/// Builds a recursive query.
pub fn query_for(name: Name, record_type: TYPE, id: u16) -> Packet {
    let mut query = Packet::new_query(id);
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    let wants_unicast_reply = false;
    query.questions.push(Question::new(name, record_type.into(), CLASS::IN.into(), wants_unicast_reply));
    query
}

/// Builds a reply to the message `query` with `build`, whatever type of record it asks for.
///
/// The parser refuses a question of a type that it does not know, such as SSHFP. So `build` sees a type in
/// its place that no name of ours has, and the reply gets the real one back.
pub fn build_reply(query: &[u8], build: impl FnOnce(&Packet) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    if let Ok(parsed) = Packet::parse(query) {
        return build(&parsed);
    }
    let mut type_at = HEADER_SIZE;
    while let label_size @ 1.. = usize::from(*query.get(type_at)?) {
        type_at += 1 + label_size;
    }
    let field = type_at + 1..type_at + 1 + size_of::<u16>();
    let mut legible = query.to_vec();
    legible.get_mut(field.clone())?.copy_from_slice(&u16::from(TYPE::HINFO).to_be_bytes());
    let mut reply = build(&Packet::parse(&legible).ok()?)?;
    reply.get_mut(field.clone())?.copy_from_slice(&query[field]);
    Some(reply)
}

/// Builds the SERVFAIL reply to the message `query`.
pub fn server_failure(query: &[u8]) -> Option<Vec<u8>> {
    build_reply(query, |query| reply_to(query, RCODE::ServerFailure).build_bytes_vec().ok())
}

/// Reads a message, which follows its length in two bytes (RFC 1035 section 4.2.2).
pub async fn read_from(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let length = stream.read_u16().await?;
    let mut message = vec![0; length.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

/// Writes a message behind its length.
pub async fn write_to(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let length = (message.len() as u16).to_be_bytes();
    stream.write_all(&[&length, message].concat()).await
}
