//! Keeps replies for as long as their TTLs allow, negative ones too (RFC 1035 section 7.4, RFC 2308).

use std::collections::HashMap;
use std::net::SocketAddr;

use simple_dns::rdata::RData;
use simple_dns::{OPCODE, Packet, PacketFlag, RCODE, ResourceRecord, TYPE};

use super::message::offer_edns;
use super::question::QuestionKey;
use crate::time::Time;

/// The cache has two generations of this many replies. When the newer is full, the older is dropped.
const GENERATION_SIZE: usize = 1024;
/// A longer reply is not kept.
const MAX_REPLY_SIZE: usize = 2048;
/// No reply is kept for longer than this many seconds.
const MAX_TTL: u32 = 3600;
/// No negative reply is kept for longer than this many seconds.
const MAX_NEGATIVE_TTL: u32 = 300;
/// A reply is rebuilt from its parsed form, which is trusted to give the same records only for these types.
const CACHED_TYPES: [TYPE; 9] =
    [TYPE::A, TYPE::AAAA, TYPE::CNAME, TYPE::MX, TYPE::NS, TYPE::PTR, TYPE::SOA, TYPE::SRV, TYPE::TXT];
/// These EDNS options, a cookie (RFC 7873) and padding (RFC 7830), do not change the answer.
const NEUTRAL_OPTIONS: [u16; 2] = [10, 12];
/// An EDNS option starts with its code and its length.
const OPTION_HEADER_SIZE: usize = 4;
/// The byte with the DO bit comes this far before the options of an OPT record (RFC 6891 section 6.1.3).
const FLAGS_BEFORE_OPTIONS: usize = 4;
const DNSSEC_OK: u8 = 0x80;

/// What the queries that share a reply have in common.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    question: QuestionKey,
    /// Only a query with the AD flag gets it back (RFC 6840 section 5.7).
    wants_authentic_flag: bool,
}

struct Entry {
    reply: Vec<u8>,
    stored: Time,
    ttl: u32,
}

/// The replies of one set of servers.
#[derive(Default)]
pub struct Cache {
    servers: Vec<SocketAddr>,
    newer: HashMap<Key, Entry>,
    older: HashMap<Key, Entry>,
}

impl Cache {
    /// Returns the reply to `query` that `servers` gave, with the TTLs that it has left.
    /// Other servers may see another network, so a change of them empties the cache.
    pub fn get(&mut self, now: Time, servers: &[SocketAddr], query: &[u8]) -> Option<Vec<u8>> {
        if self.servers != servers {
            *self = Self { servers: servers.to_vec(), ..Self::default() };
        }
        let parsed = Packet::parse(query).ok()?;
        let key = key_of(&parsed, query)?;
        let entry = self.newer.get(&key).or_else(|| self.older.get(&key))?;
        let age = u32::try_from((now - entry.stored).as_secs()).ok().filter(|&age| age < entry.ttl)?;

        let mut reply = Packet::parse(&entry.reply).ok()?;
        reply.set_id(parsed.id());
        reply.questions.clone_from(&parsed.questions);
        reply.remove_flags(PacketFlag::AUTHORITATIVE_ANSWER);
        offer_edns(&mut reply, &parsed);
        for section in [&mut reply.answers, &mut reply.name_servers, &mut reply.additional_records] {
            section.iter_mut().for_each(|record| record.ttl = entry.ttl - age);
        }
        reply.build_bytes_vec_compressed().ok()
    }

    /// Keeps the `reply` of `servers` to `query`, if it may serve for another query.
    pub fn insert(&mut self, now: Time, servers: &[SocketAddr], query: &[u8], reply: &[u8]) {
        if let (Ok(parsed_query), Ok(parsed)) = (Packet::parse(query), Packet::parse(reply))
            && let Some(key) = key_of(&parsed_query, query)
            && let Some(ttl) = lifetime(&parsed)
            && QuestionKey::of(&parsed).as_ref() == Some(&key.question)
            && reply.len() <= MAX_REPLY_SIZE
            && self.servers == servers
        {
            if self.newer.len() >= GENERATION_SIZE {
                self.older = std::mem::take(&mut self.newer);
            }
            self.newer.insert(key, Entry { reply: reply.to_vec(), stored: now, ttl });
        }
    }
}

/// The key of an ordinary recursive query, which was parsed from `bytes`. One that asks for DNSSEC has none.
fn key_of(query: &Packet, bytes: &[u8]) -> Option<Key> {
    let is_ordinary = query.opcode() == OPCODE::StandardQuery
        && query.has_flags(PacketFlag::RECURSION_DESIRED)
        && !query.has_flags(PacketFlag::CHECKING_DISABLED)
        && records(query).next().is_none();
    let has_ordinary_edns = query.opt().is_none_or(|edns| {
        // The parser drops the DO bit, so it is read from the OPT record, which here ends the message.
        let options_size: usize =
            edns.opt_codes.iter().map(|option| OPTION_HEADER_SIZE + option.data.len()).sum();
        let flags = bytes.iter().rev().nth(options_size + FLAGS_BEFORE_OPTIONS - 1);
        edns.version == 0
            && flags.is_some_and(|flags| flags & DNSSEC_OK == 0)
            && edns.opt_codes.iter().all(|option| NEUTRAL_OPTIONS.contains(&option.code))
    });
    let question = QuestionKey::of(query).filter(|_| is_ordinary && has_ordinary_edns)?;
    Some(Key { question, wants_authentic_flag: query.has_flags(PacketFlag::AUTHENTIC_DATA) })
}

/// For how many seconds a reply may be kept, if at all.
fn lifetime(reply: &Packet) -> Option<u32> {
    let is_usable = matches!(reply.rcode(), RCODE::NoError | RCODE::NameError)
        && !reply.has_flags(PacketFlag::TRUNCATION)
        && records(reply).all(|record| CACHED_TYPES.contains(&record.rdata.type_code()));
    let negative_ttl = reply.name_servers.iter().find_map(|record| match &record.rdata {
        RData::SOA(soa) => Some(soa.minimum.min(MAX_NEGATIVE_TTL)),
        _ => None,
    });
    // A negative reply without an SOA must not be kept (RFC 2308 section 5).
    let is_positive = reply.rcode() == RCODE::NoError && !reply.answers.is_empty();
    let most = negative_ttl.or(is_positive.then_some(MAX_TTL))?;
    Some(records(reply).map(|record| record.ttl).fold(most, u32::min)).filter(|&ttl| is_usable && ttl > 0)
}

fn records<'a>(message: &'a Packet) -> impl Iterator<Item = &'a ResourceRecord<'a>> {
    message.answers.iter().chain(&message.name_servers).chain(&message.additional_records)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use simple_dns::rdata::{OPT, OPTCode};
    use simple_dns::{CLASS, Label, Name};

    use super::super::message::{query_for, reply_to};
    use super::*;
    use crate::testing::seconds;

    fn query(name: &str, id: u16) -> Packet<'_> {
        query_for(Name::new(name).unwrap(), TYPE::A, id)
    }

    fn bytes(message: &Packet) -> Vec<u8> {
        message.build_bytes_vec().unwrap()
    }

    /// A cache that has the address of www.example.test, for 60 s from the start.
    fn filled() -> Cache {
        let query = query("www.example.test", 1);
        let mut reply = reply_to(&query, RCODE::NoError);
        let address = RData::A(Ipv4Addr::new(192, 0, 2, 1).into());
        reply.answers.push(ResourceRecord::new(query.questions[0].qname.clone(), CLASS::IN, 60, address));
        let mut cache = Cache::default();
        cache.insert(seconds(0), &[], &bytes(&query), &bytes(&reply));
        cache
    }

    #[test]
    fn a_reply_serves_another_query_with_what_is_left_of_its_ttl() {
        let again = bytes(&query("WWW.example.test", 2));
        let reply = filled().get(seconds(45), &[], &again).unwrap();
        let reply = Packet::parse(&reply).unwrap();
        assert_eq!(reply.id(), 2);
        assert_eq!(reply.questions[0].qname.to_string(), "WWW.example.test");
        assert_eq!(reply.answers[0].ttl, 15);
        assert_eq!(filled().get(seconds(60), &[], &again), None);
        assert_eq!(filled().get(seconds(0), &[(Ipv4Addr::LOCALHOST, 53).into()], &again), None);
    }

    #[test]
    fn a_cookie_does_not_matter_but_dnssec_a_subnet_and_a_dot_within_a_label_do() {
        let with_option = |code| {
            let mut query = query("www.example.test", 2);
            let opt_codes = vec![OPTCode { code, data: vec![0; 8].into() }];
            *query.opt_mut() = Some(OPT { opt_codes, udp_packet_size: 1232, version: 0 });
            bytes(&query)
        };
        let is_served = |query: &[u8]| filled().get(seconds(0), &[], query).is_some();
        let mut with_cookie = with_option(10);
        assert!(is_served(&with_cookie));
        let flags_at = with_cookie.len() - 16;
        with_cookie[flags_at] = DNSSEC_OK;
        assert!(!is_served(&with_cookie));
        assert!(!is_served(&with_option(8)));

        let labels = [&b"www.example"[..], b"test"].map(Label::new_unchecked);
        assert!(!is_served(&bytes(&query_for(Name::new_with_labels(&labels), TYPE::A, 2))));
    }

    #[test]
    fn a_negative_reply_is_kept_only_with_an_soa_and_a_failure_never() {
        let query = query("nobody.example.test", 1);
        let lifetime_of = |code, authority: Option<ResourceRecord<'static>>| {
            let mut reply = reply_to(&query, code);
            reply.name_servers.extend(authority);
            lifetime(&reply)
        };
        let soa = || Some(super::super::zone::soa_record(Name::new_unchecked("test")));
        assert_eq!(lifetime_of(RCODE::NameError, soa()), Some(10));
        assert_eq!(lifetime_of(RCODE::NameError, None), None);
        assert_eq!(lifetime_of(RCODE::ServerFailure, soa()), None);
    }
}
