//! The names that a node answers for itself: the members', and the reverse names of the mesh's addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use simple_dns::rdata::{PTR, RData, SOA};
use simple_dns::{CLASS, Name, Packet, PacketFlag, RCODE, ResourceRecord};

use super::message::reply_to;
use crate::forward::AddressBook;
use crate::stack::switch::HostNames;
use crate::trust::MESH_DOMAIN_SUFFIX;

/// The TTL of every record, and of a negative answer, in seconds.
const TTL: u32 = 10;
const REVERSE_SUFFIX_V4: &str = ".in-addr.arpa";
const REVERSE_SUFFIX_V6: &str = ".ip6.arpa";

/// What the mesh has under one of its names.
pub enum Node {
    /// The domain itself, which has only its SOA.
    Apex,
    Member(Vec<IpAddr>),
    /// The reverse name of an address of the member with this name.
    Reverse(String),
    Missing,
}

/// Returns `None` for a name that is not the mesh's.
pub fn find(book: &AddressBook, name: &str) -> Option<Node> {
    let name = name.trim_end_matches('.').to_ascii_lowercase();
    // These are the loopback's, whatever a member or an exit says (RFC 6761 section 6.3).
    if name.rsplit('.').next() == Some("localhost") {
        return Some(Node::Member(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]));
    }
    let member = match name.strip_suffix(MESH_DOMAIN_SUFFIX) {
        Some(label) => book.names.get(label),
        None => book.names.get(&name).filter(|member| !member.name().is_reserved()),
    };
    if let Some(member) = member {
        return Some(Node::Member(member.addresses().collect()));
    }
    if name == domain() {
        return Some(Node::Apex);
    }
    if name.ends_with(MESH_DOMAIN_SUFFIX) {
        return Some(Node::Missing);
    }
    let address = reversed_address(&name).filter(|&address| book.is_in_mesh(address))?;
    let owner = book.names.iter().find(|(_, member)| member.addresses().any(|own| own == address));
    Some(owner.map_or(Node::Missing, |(name, _)| Node::Reverse(format!("{name}{MESH_DOMAIN_SUFFIX}"))))
}

/// Works like [`find`], with the host's `names` in place of the address book's.
pub fn find_for_host(book: &AddressBook, names: &HostNames, name: &str) -> Option<Node> {
    let name = name.trim_end_matches('.').to_ascii_lowercase();
    match name.strip_suffix(MESH_DOMAIN_SUFFIX) {
        Some(label) => Some(names.get(label).cloned().map_or(Node::Missing, Node::Member)),
        None => find(book, &name),
    }
}

/// Builds the reply to `query`, whose first question names `node`.
///
/// A name that exists but has no record of the type gets NODATA. NXDOMAIN would tell a resolver that nothing
/// exists below it either (RFC 8020).
pub fn reply(query: &Packet, node: &Node) -> Option<Vec<u8>> {
    let question = query.questions.first()?;
    let record = |data| ResourceRecord::new(question.qname.clone(), CLASS::IN, TTL, data);
    let records = match node {
        Node::Apex => vec![soa_record(question.qname.clone())],
        Node::Member(addresses) => addresses.iter().map(|&address| record(address_data(address))).collect(),
        Node::Reverse(name) => vec![record(RData::PTR(PTR(Name::new_unchecked(name))))],
        Node::Missing => Vec::new(),
    };
    let mut reply = reply_to(query, if records.is_empty() { RCODE::NameError } else { RCODE::NoError });
    reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
    reply.answers.extend(records.into_iter().filter(|record| record.match_qtype(question.qtype)));
    if reply.answers.is_empty() {
        reply.name_servers.push(soa_record(zone_of(&question.qname)));
    }
    reply.build_bytes_vec_compressed().ok()
}

/// The SOA of a zone. No server ever copies it, so only its negative TTL has a meaning (RFC 6303 section 3).
pub fn soa_record(zone: Name) -> ResourceRecord {
    let soa = SOA {
        mname: Name::new_unchecked(domain()),
        rname: Name::new_unchecked("nobody.invalid"),
        serial: 1,
        refresh: 3600,
        retry: 1200,
        expire: 604_800,
        minimum: TTL,
    };
    ResourceRecord::new(zone, CLASS::IN, TTL, RData::SOA(soa))
}

fn domain() -> &'static str {
    MESH_DOMAIN_SUFFIX.trim_start_matches('.')
}

/// The mesh's domain if `name` is in it. A bare name or a reverse one is a zone of its own, or its parent's.
fn zone_of<'a>(name: &Name<'a>) -> Name<'a> {
    let text = name.to_string().to_ascii_lowercase();
    match text.split_once('.') {
        None => name.clone(),
        Some((_, parent)) if reversed_address(&text).is_some() => Name::new_unchecked(parent).into_owned(),
        Some(_) => Name::new_unchecked(domain()),
    }
}

fn address_data(address: IpAddr) -> RData<'static> {
    match address {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    }
}

/// The address that a reverse name stands for (RFC 1035 section 3.5, RFC 3596 section 2.5).
fn reversed_address(name: &str) -> Option<IpAddr> {
    if let Some(octets) = name.strip_suffix(REVERSE_SUFFIX_V4) {
        return Some(Ipv4Addr::from_bits(octets.parse::<Ipv4Addr>().ok()?.to_bits().swap_bytes()).into());
    }
    let digit = |label: &str| label.parse::<char>().ok().filter(char::is_ascii_hexdigit);
    let digits: String =
        name.strip_suffix(REVERSE_SUFFIX_V6)?.rsplit('.').map(digit).collect::<Option<_>>()?;
    let octets = data_encoding::HEXLOWER.decode(digits.as_bytes()).ok()?;
    Some(Ipv6Addr::from(<[u8; 16]>::try_from(octets).ok()?).into())
}
