//! The NAT Port Mapping Protocol (RFC 6886 section 3), which asks for the address and the port separately.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use super::exchange::{Grant, PCP_PORT, Request, refusal};
use crate::cursor::{Cursor, Malformed};

const VERSION: u8 = 0;
const GET_ADDRESS: u8 = 0;
const MAP_UDP: u8 = 1;
const RESPONSE_BIT: u8 = 0x80;
const SUCCESS: u16 = 0;

pub async fn map(request: &Request) -> io::Result<Grant> {
    let address = Ipv4Addr::from(ask::<4>(request, GET_ADDRESS, &[]).await?);
    // A request to end a mapping must name no outside port (section 3.4).
    let outside_port = if request.lifetime.is_zero() { 0 } else { request.outside_port };
    let fields = [
        &[0, 0][..],
        &request.inside.port().to_be_bytes(),
        &outside_port.to_be_bytes(),
        &request.lifetime_in_seconds().to_be_bytes(),
    ];
    let [_, _, high, low, lifetime @ ..] = ask::<8>(request, MAP_UDP, &fields.concat()).await?;
    Ok(Grant {
        outside: SocketAddrV4::new(address, u16::from_be_bytes([high, low])),
        lifetime: Duration::from_secs(u32::from_be_bytes(lifetime).into()),
    })
}

/// Returns the `N` bytes that follow the header of the router's answer.
async fn ask<const N: usize>(request: &Request, opcode: u8, fields: &[u8]) -> io::Result<[u8; N]> {
    let question = [&[VERSION, opcode], fields].concat();
    request.ask(&[(request.router, PCP_PORT).into()], &question, |answer| parse(opcode, answer).ok()).await
}

/// The outer error means that the datagram is no answer to a question with this opcode.
fn parse<const N: usize>(opcode: u8, answer: &[u8]) -> Result<io::Result<[u8; N]>, Malformed> {
    let mut input = Cursor(answer);
    if input.array()? != [VERSION, RESPONSE_BIT | opcode] {
        return Err(Malformed);
    }
    let result = input.u16()?;
    if result != SUCCESS {
        return Ok(Err(refusal(result)));
    }
    let _epoch = input.u32()?;
    input.array().map(Ok)
}
