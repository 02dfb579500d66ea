//! The wire format of inquiries.
//!
//! A message is its kind (1 byte), its number (4 bytes) and one optional item: a destination in a question,
//! or a step in an answer. An optional item follows a count of 0 or 1. Any further bytes are ignored.

use super::step::{Alternative, Reason, Step};
use crate::cursor::{Cursor, Malformed};
use crate::trust::NodeId;

const KIND_QUESTION: u8 = 0;
const KIND_ANSWER: u8 = 1;

/// The bit in a step's flags that says that the link runs over TCP.
const FLAG_TCP: u8 = 1;

const REASON_BEST: u8 = 0;
const REASON_SHORTCUT: u8 = 1;
const REASON_WITHIN_CLUSTER: u8 = 2;
const REASON_TOWARD_HEAD: u8 = 3;
const REASON_ON_DEMAND: u8 = 4;

/// A question, or the answer that repeats its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// Asks for an answer, and for the receiver's step toward `about`.
    Question { number: u32, about: Option<NodeId> },
    /// The step is `None` if none was asked for, or if the sender has no route.
    Answer { number: u32, step: Option<Step> },
}

impl Message {
    /// Decodes a message. Returns `None` for a kind that only a later version knows.
    pub fn parse(payload: &[u8]) -> Result<Option<Self>, Malformed> {
        let input = &mut Cursor(payload);
        let kind = input.u8()?;
        let number = input.u32()?;
        Ok(match kind {
            KIND_QUESTION => Some(Self::Question { number, about: parse_optional(input, parse_id)? }),
            KIND_ANSWER => Some(Self::Answer { number, step: parse_optional(input, parse_step)? }),
            _ => None,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match *self {
            Self::Question { number, about } => {
                out.push(KIND_QUESTION);
                out.extend(number.to_be_bytes());
                put_optional(&mut out, about, put_id);
            }
            Self::Answer { number, step } => {
                out.push(KIND_ANSWER);
                out.extend(number.to_be_bytes());
                put_optional(&mut out, step, put_step);
            }
        }
        out
    }
}

fn parse_step(input: &mut Cursor) -> Result<Step, Malformed> {
    Ok(Step {
        next_hop: parse_id(input)?,
        is_tcp: input.u8()? & FLAG_TCP != 0,
        hops: input.u16()?,
        cost: input.u64()?,
        reason: parse_reason(input)?,
    })
}

fn put_step(out: &mut Vec<u8>, step: Step) {
    put_id(out, step.next_hop);
    out.push(if step.is_tcp { FLAG_TCP } else { 0 });
    out.extend(step.hops.to_be_bytes());
    out.extend(step.cost.to_be_bytes());
    put_reason(out, step.reason);
}

fn parse_reason(input: &mut Cursor) -> Result<Reason, Malformed> {
    match input.u8()? {
        REASON_BEST => parse_optional(input, parse_alternative).map(Reason::Best),
        REASON_SHORTCUT => Ok(Reason::Shortcut),
        REASON_WITHIN_CLUSTER => Ok(Reason::WithinCluster),
        REASON_TOWARD_HEAD => parse_id(input).map(Reason::TowardHead),
        REASON_ON_DEMAND => Ok(Reason::OnDemand),
        _ => Err(Malformed),
    }
}

fn put_reason(out: &mut Vec<u8>, reason: Reason) {
    match reason {
        Reason::Best(alternative) => {
            out.push(REASON_BEST);
            put_optional(out, alternative, put_alternative);
        }
        Reason::Shortcut => out.push(REASON_SHORTCUT),
        Reason::WithinCluster => out.push(REASON_WITHIN_CLUSTER),
        Reason::TowardHead(head) => {
            out.push(REASON_TOWARD_HEAD);
            put_id(out, head);
        }
        Reason::OnDemand => out.push(REASON_ON_DEMAND),
    }
}

fn parse_alternative(input: &mut Cursor) -> Result<Alternative, Malformed> {
    Ok(Alternative { next_hop: parse_id(input)?, cost: input.u64()? })
}

fn put_alternative(out: &mut Vec<u8>, alternative: Alternative) {
    put_id(out, alternative.next_hop);
    out.extend(alternative.cost.to_be_bytes());
}

fn parse_id(input: &mut Cursor) -> Result<NodeId, Malformed> {
    input.array::<4>().map(|octets| NodeId(octets.into()))
}

fn put_id(out: &mut Vec<u8>, id: NodeId) {
    out.extend(id.0.octets());
}

fn parse_optional<T>(
    input: &mut Cursor,
    parse_item: fn(&mut Cursor) -> Result<T, Malformed>,
) -> Result<Option<T>, Malformed> {
    match input.u8()? {
        0 => Ok(None),
        1 => parse_item(input).map(Some),
        _ => Err(Malformed),
    }
}

fn put_optional<T>(out: &mut Vec<u8>, item: Option<T>, put_item: fn(&mut Vec<u8>, T)) {
    match item {
        None => out.push(0),
        Some(item) => {
            out.push(1);
            put_item(out, item);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEMBER: NodeId = NodeId(std::net::Ipv4Addr::new(10, 44, 0, 2));

    fn assert_encodes_as(message: Message, bytes: &[u8]) {
        assert_eq!(message.emit(), bytes);
        assert_eq!(Message::parse(bytes), Ok(Some(message)));
        for length in 0..bytes.len() {
            assert_eq!(Message::parse(&bytes[..length]), Err(Malformed));
        }
    }

    #[test]
    fn questions_have_their_wire_bytes() {
        assert_encodes_as(Message::Question { number: 7, about: None }, &[0, 0, 0, 0, 7, 0]);
        let about_member = Message::Question { number: 7, about: Some(MEMBER) };
        assert_encodes_as(about_member, &[0, 0, 0, 0, 7, 1, 10, 44, 0, 2]);
    }

    #[test]
    fn answers_have_their_wire_bytes_for_every_reason() {
        assert_encodes_as(Message::Answer { number: 7, step: None }, &[1, 0, 0, 0, 7, 0]);
        let before_reason = [1, 0, 0, 0, 7, 1, 10, 44, 0, 2, 1, 0, 3, 0, 0, 0, 0, 0, 0, 0, 9];
        let alternative = Alternative { next_hop: MEMBER, cost: 11 };
        let reasons: [(Reason, &[u8]); 6] = [
            (Reason::Best(None), &[0, 0]),
            (Reason::Best(Some(alternative)), &[0, 1, 10, 44, 0, 2, 0, 0, 0, 0, 0, 0, 0, 11]),
            (Reason::Shortcut, &[1]),
            (Reason::WithinCluster, &[2]),
            (Reason::TowardHead(MEMBER), &[3, 10, 44, 0, 2]),
            (Reason::OnDemand, &[4]),
        ];
        for (reason, reason_bytes) in reasons {
            let step = Some(Step { next_hop: MEMBER, is_tcp: true, hops: 3, cost: 9, reason });
            assert_encodes_as(Message::Answer { number: 7, step }, &[&before_reason, reason_bytes].concat());
        }
    }

    #[test]
    fn an_unknown_kind_is_ignored() {
        assert_eq!(Message::parse(&[2, 0, 0, 0, 7]), Ok(None));
    }
}
