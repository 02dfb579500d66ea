//! Answers one query, from the members' names or through the exit.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, QTYPE, Question, RCODE, ResourceRecord, TYPE};
use tokio::time::timeout;

use super::EXIT_PORT;
use crate::os::host;
use crate::stack::Stack;

use crate::trust::MESH_DOMAIN_SUFFIX as DOMAIN;
const MEMBER_TTL: u32 = 10;
/// Each try may go to another exit, if the last has died meanwhile.
const TRIES: usize = 6;
const TRY_PATIENCE: Duration = Duration::from_secs(1);

type Found = io::Result<Vec<IpAddr>>;

/// The start of a reply to `query`, with no records yet.
pub fn reply_to<'a>(query: &Packet<'a>, code: RCODE) -> Packet<'a> {
    let mut reply = Packet::new_reply(query.id());
    reply.questions.clone_from(&query.questions);
    reply.set_flags(PacketFlag::RECURSION_AVAILABLE);
    if query.has_flags(PacketFlag::RECURSION_DESIRED) {
        reply.set_flags(PacketFlag::RECURSION_DESIRED);
    }
    *reply.rcode_mut() = code;
    reply
}

impl Stack {
    /// IPv4 first.
    pub(in crate::stack) async fn resolve(self: &Rc<Self>, name: &str) -> io::Result<Vec<IpAddr>> {
        let unknown = || io::Error::new(ErrorKind::NotFound, "there is no such name");
        let mut addresses = match self.member_addresses(name) {
            Some(addresses) => addresses,
            None => {
                let name = Name::new(name.trim_end_matches('.')).map_err(|_| unknown())?;
                match self.look_up_both(&name).await {
                    (Err(error), Err(_)) => return Err(error),
                    (v4, v6) => v4.into_iter().chain(v6).flatten().collect(),
                }
            }
        };
        addresses.sort_by_key(IpAddr::is_ipv6);
        if addresses.is_empty() { Err(unknown()) } else { Ok(addresses) }
    }

    /// The reply to a local client's query, unless that is not one.
    pub(super) async fn answer(self: &Rc<Self>, bytes: &[u8]) -> Option<Vec<u8>> {
        // The parser does not know every record type, and the exit's server may.
        let Ok(query) = Packet::parse(bytes) else { return self.ask_exit(bytes).await.ok() };
        let question = query.questions.first().filter(|_| !query.has_flags(PacketFlag::RESPONSE))?;
        let Some(addresses) = self.member_addresses(&question.qname.to_string()) else {
            return self
                .ask_exit(bytes)
                .await
                .ok()
                .or_else(|| reply_to(&query, RCODE::ServerFailure).build_bytes_vec().ok());
        };
        let mut reply =
            reply_to(&query, if addresses.is_empty() { RCODE::NameError } else { RCODE::NoError });
        reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
        let records = addresses.into_iter().map(|address| match address {
            IpAddr::V4(address) => RData::A(address.into()),
            IpAddr::V6(address) => RData::AAAA(address.into()),
        });
        let records =
            records.map(|data| ResourceRecord::new(question.qname.clone(), CLASS::IN, MEMBER_TTL, data));
        reply.answers.extend(records.filter(|record| record.match_qtype(question.qtype)));
        reply.build_bytes_vec().ok()
    }

    /// `None` for a name that is not the mesh's to answer; empty for one that is, and that nobody has.
    fn member_addresses(&self, name: &str) -> Option<Vec<IpAddr>> {
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        let (label, is_in_domain) =
            name.strip_suffix(DOMAIN).map_or((name.as_str(), false), |label| (label, true));
        let member = self.wire.book().names.get(label).map(|member| member.addresses().collect());
        member.or((is_in_domain || name == DOMAIN[1..]).then(Vec::new))
    }

    /// Some servers drop AAAA queries, so one is not awaited for long once there is an IPv4 address.
    async fn look_up_both(self: &Rc<Self>, name: &Name<'_>) -> (Found, Found) {
        let (mut v4, mut v6) = (pin!(self.look_up(name, TYPE::A)), pin!(self.look_up(name, TYPE::AAAA)));
        tokio::select! {
            v6 = &mut v6 => (v4.await, v6),
            v4 = &mut v4 => {
                let has_address = v4.as_ref().is_ok_and(|addresses| !addresses.is_empty());
                let v6 = if has_address { timeout(TRY_PATIENCE, v6).await.unwrap_or(Ok(Vec::new())) } else { v6.await };
                (v4, v6)
            }
        }
    }

    async fn look_up(self: &Rc<Self>, name: &Name<'_>, kind: TYPE) -> Found {
        let mut query = Packet::new_query(u16::from_ne_bytes(host::random()));
        query.set_flags(PacketFlag::RECURSION_DESIRED);
        query.questions.push(Question::new(name.clone(), QTYPE::TYPE(kind), CLASS::IN.into(), false));
        let reply = self.ask_exit(&query.build_bytes_vec().map_err(io::Error::other)?).await?;
        let reply = Packet::parse(&reply).map_err(io::Error::other)?;
        if !matches!(reply.rcode(), RCODE::NoError | RCODE::NameError) {
            return Err(io::Error::new(ErrorKind::NotFound, "the exit's DNS server cannot resolve the name"));
        }
        let addresses = reply.answers.iter().filter_map(|record| match &record.rdata {
            RData::A(record) => Some(IpAddr::from(record.address.to_be_bytes())),
            RData::AAAA(record) => Some(IpAddr::from(record.address.to_be_bytes())),
            _ => None,
        });
        Ok(addresses.collect())
    }

    async fn ask_exit(self: &Rc<Self>, query: &[u8]) -> io::Result<Vec<u8>> {
        let mut flow: Option<crate::stack::dial::Datagrams> = None;
        for _ in 0..TRIES {
            let no_exit = || {
                io::Error::new(
                    ErrorKind::NetworkUnreachable,
                    "there is no exit to resolve the name; see `tunhop status`",
                )
            };
            let exit = (self.wire.book().exit.ok_or_else(no_exit)?, EXIT_PORT).into();
            let flow = match &mut flow {
                Some(flow) if flow.remote() == exit => flow,
                other => other.insert(self.open_udp_to(exit)?),
            };
            flow.send(query);
            if let Ok(reply) = timeout(TRY_PATIENCE, flow.receive()).await {
                return reply;
            }
        }
        Err(io::Error::new(ErrorKind::TimedOut, "the exit does not answer DNS queries"))
    }
}
