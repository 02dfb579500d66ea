//! The MAP request of the Port Control Protocol (RFC 6887 sections 7 and 11).

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::time::Duration;

use super::exchange::{Grant, PCP_PORT, Request, refusal};
use crate::cursor::{Cursor, Malformed};

const VERSION: u8 = 2;
const MAP: u8 = 1;
const RESPONSE_BIT: u8 = 0x80;
const SUCCESS: u8 = 0;
const UDP: u8 = 17;

pub async fn map(request: &Request) -> io::Result<Grant> {
    request
        .ask(&[(request.router, PCP_PORT).into()], &emit(request), |answer| parse(request, answer).ok())
        .await
}

fn emit(request: &Request) -> Vec<u8> {
    [
        &[VERSION, MAP, 0, 0][..],
        &request.lifetime_in_seconds().to_be_bytes(),
        &request.inside.ip().to_ipv6_mapped().octets(),
        &request.nonce,
        &[UDP, 0, 0, 0],
        &request.inside.port().to_be_bytes(),
        &request.outside_port.to_be_bytes(),
        &Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().octets(),
    ]
    .concat()
}

/// The outer error means that the datagram is no answer to `request`.
fn parse(request: &Request, answer: &[u8]) -> Result<io::Result<Grant>, Malformed> {
    let mut input = Cursor(answer);
    // A router that speaks only NAT-PMP refuses the version with a code in the same place (section 9).
    let [version, opcode, _reserved, result] = input.array()?;
    if opcode & RESPONSE_BIT != 0 && result != SUCCESS {
        return Ok(Err(refusal(result.into())));
    }
    let lifetime = Duration::from_secs(input.u32()?.into());
    let _epoch_and_reserved: [u8; 16] = input.array()?;
    let nonce = input.array()?;
    let _protocol_and_inside_port: [u8; 6] = input.array()?;
    let port = input.u16()?;
    let address = Ipv6Addr::from(input.array::<16>()?).to_ipv4_mapped().ok_or(Malformed)?;
    if version != VERSION || opcode != RESPONSE_BIT | MAP || nonce != request.nonce {
        return Err(Malformed);
    }
    Ok(Ok(Grant { outside: SocketAddrV4::new(address, port), lifetime }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_answer_with_our_nonce_is_a_grant() {
        let request = Request {
            router: Ipv4Addr::new(192, 168, 1, 1),
            inside: "192.168.1.2:6980".parse().unwrap(),
            outside_port: 50_000,
            lifetime: Duration::from_secs(120),
            nonce: [7; 12],
        };
        // An answer has the layout of its request, with the router's address at the end.
        let mut answer = emit(&request);
        answer[1] |= RESPONSE_BIT;
        answer[56..].copy_from_slice(&[203, 0, 113, 1]);
        let grant = Grant { outside: "203.0.113.1:50000".parse().unwrap(), lifetime: request.lifetime };
        assert_eq!(parse(&request, &answer).unwrap().unwrap(), grant);
        assert!((0..answer.len()).all(|length| parse(&request, &answer[..length]).is_err()));
        assert!(parse(&Request { nonce: [8; 12], ..request }, &answer).is_err());
    }
}
