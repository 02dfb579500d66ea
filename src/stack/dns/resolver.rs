//! Resolves a name or answers a query, from the members' names or through the exit.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, QTYPE, Question, RCODE, ResourceRecord, TYPE};
use tokio::time::{sleep, timeout};

use super::message::{reply_to, server_failure};
use crate::os::host;
use crate::stack::egress::Egress;
use crate::stack::ports::EXIT_DNS_PORT;
use crate::stack::udp::{Udp, UdpFlow};
use crate::trust::MESH_DOMAIN_SUFFIX;

/// The TTL of a member's records, in seconds.
const MEMBER_TTL: u32 = 10;
/// A query is sent this many times. Each attempt may go to another exit, if the last has died meanwhile.
const ATTEMPTS: usize = 6;
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(1);
/// Some servers drop AAAA queries, so once there is an IPv4 address, IPv6 addresses are awaited only this
/// long.
const AAAA_GRACE: Duration = Duration::from_secs(1);

/// The outcome of looking up a name's addresses.
type Lookup = io::Result<Vec<IpAddr>>;

/// A stub resolver whose server is the exit.
pub struct Resolver {
    egress: Rc<Egress>,
    udp: Rc<Udp>,
}

impl Resolver {
    pub fn new(egress: Rc<Egress>, udp: Rc<Udp>) -> Self {
        Self { egress, udp }
    }

    /// Returns the addresses of `name`, IPv4 first. There is at least one.
    pub async fn resolve(&self, name: &str) -> Lookup {
        let mut addresses = match self.member_addresses(name) {
            Some(addresses) => addresses,
            None => {
                let name = Name::new(name.trim_end_matches('.')).map_err(|_| no_such_name())?;
                let grace = async { sleep(AAAA_GRACE).await };
                join_lookups(self.look_up(&name, TYPE::A), self.look_up(&name, TYPE::AAAA), grace).await?
            }
        };
        addresses.sort_by_key(IpAddr::is_ipv6);
        if addresses.is_empty() { Err(no_such_name()) } else { Ok(addresses) }
    }

    /// Returns the reply to a local client's message, or `None` if it is to get none.
    pub(super) async fn answer(&self, message: &[u8]) -> Option<Vec<u8>> {
        // The parser does not know every record type, and the exit's server may.
        let Ok(query) = Packet::parse(message) else { return self.ask_exit(message).await.ok() };
        if query.has_flags(PacketFlag::RESPONSE) {
            return None;
        }
        let question = query.questions.first()?;
        match self.member_addresses(&question.qname.to_string()) {
            Some(addresses) => authoritative_reply(&query, question, &addresses),
            None => self.ask_exit(message).await.ok().or_else(|| server_failure(&query)),
        }
    }

    /// Returns `None` for a name that is not the mesh's, and no addresses for one that is but that no member
    /// has.
    fn member_addresses(&self, name: &str) -> Option<Vec<IpAddr>> {
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        let label = name.strip_suffix(MESH_DOMAIN_SUFFIX).unwrap_or(&name);
        if let Some(member) = self.egress.book().names.get(label) {
            return Some(member.addresses().collect());
        }
        let is_in_mesh_domain =
            name.ends_with(MESH_DOMAIN_SUFFIX) || name == MESH_DOMAIN_SUFFIX.trim_start_matches('.');
        if is_in_mesh_domain { Some(Vec::new()) } else { None }
    }

    /// Asks the exit for the records of `name` that have `record_type`, which is A or AAAA.
    async fn look_up(&self, name: &Name<'_>, record_type: TYPE) -> Lookup {
        let mut query = Packet::new_query(u16::from_ne_bytes(host::random()));
        query.set_flags(PacketFlag::RECURSION_DESIRED);
        let wants_unicast_reply = false;
        query.questions.push(Question::new(
            name.clone(),
            QTYPE::TYPE(record_type),
            CLASS::IN.into(),
            wants_unicast_reply,
        ));
        let reply = self.ask_exit(&query.build_bytes_vec().map_err(io::Error::other)?).await?;
        let reply = Packet::parse(&reply).map_err(io::Error::other)?;
        if !matches!(reply.rcode(), RCODE::NoError | RCODE::NameError) {
            return Err(io::Error::new(ErrorKind::NotFound, "the exit's DNS server cannot resolve the name"));
        }
        Ok(reply.answers.iter().filter_map(address_in).collect())
    }

    async fn ask_exit(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        // The flow is kept while the exit stays the same, so that a late reply to an earlier attempt still
        // counts.
        let mut current: Option<UdpFlow> = None;
        for _ in 0..ATTEMPTS {
            let exit = self.exit_server()?;
            let flow = match &mut current {
                Some(flow) if flow.remote() == exit => flow,
                other => other.insert(self.udp.connect(exit)?),
            };
            flow.send(query);
            if let Ok(reply) = timeout(ATTEMPT_TIMEOUT, flow.receive()).await {
                return reply;
            }
        }
        Err(io::Error::new(ErrorKind::TimedOut, "the exit does not answer DNS queries"))
    }

    fn exit_server(&self) -> io::Result<SocketAddr> {
        let Some(exit) = self.egress.book().exit else {
            let message = "there is no exit to resolve the name; see `tunhop status`";
            return Err(io::Error::new(ErrorKind::NetworkUnreachable, message));
        };
        Ok(SocketAddr::new(exit, EXIT_DNS_PORT))
    }
}

fn no_such_name() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "there is no such name")
}

/// Runs the look-ups of both families at once, and fails only if both do.
///
/// `grace` starts once `v4` has found an address. When it ends, `v6` is given up.
async fn join_lookups(
    v4: impl Future<Output = Lookup>,
    v6: impl Future<Output = Lookup>,
    grace: impl Future<Output = ()>,
) -> Lookup {
    let mut v4 = pin!(v4);
    let mut v6 = pin!(v6);
    tokio::select! {
        found_v6 = &mut v6 => merge(v4.await, found_v6),
        found_v4 = &mut v4 => match found_v4 {
            Ok(addresses) if !addresses.is_empty() => tokio::select! {
                biased;
                found_v6 = v6 => merge(Ok(addresses), found_v6),
                () = grace => Ok(addresses),
            },
            _ => merge(found_v4, v6.await),
        },
    }
}

fn merge(v4: Lookup, v6: Lookup) -> Lookup {
    match (v4, v6) {
        (Ok(v4), Ok(v6)) => Ok([v4, v6].concat()),
        (Ok(addresses), Err(_)) | (Err(_), Ok(addresses)) => Ok(addresses),
        (Err(error), Err(_)) => Err(error),
    }
}

fn address_in(record: &ResourceRecord) -> Option<IpAddr> {
    match &record.rdata {
        RData::A(data) => Some(IpAddr::from(data.address.to_be_bytes())),
        RData::AAAA(data) => Some(IpAddr::from(data.address.to_be_bytes())),
        _ => None,
    }
}

/// Builds the reply for a name of the mesh's that has `addresses`. Without any, the name does not exist.
fn authoritative_reply<'a>(
    query: &Packet<'a>,
    question: &Question<'a>,
    addresses: &[IpAddr],
) -> Option<Vec<u8>> {
    let code = if addresses.is_empty() { RCODE::NameError } else { RCODE::NoError };
    let mut reply = reply_to(query, code);
    reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
    for &address in addresses {
        let data = match address {
            IpAddr::V4(address) => RData::A(address.into()),
            IpAddr::V6(address) => RData::AAAA(address.into()),
        };
        let record = ResourceRecord::new(question.qname.clone(), CLASS::IN, MEMBER_TTL, data);
        if record.match_qtype(question.qtype) {
            reply.answers.push(record);
        }
    }
    reply.build_bytes_vec().ok()
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::net::{Ipv4Addr, Ipv6Addr};
    use std::task::{Context, Poll, Waker};

    use super::*;

    const V4: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
    const V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));

    fn poll_once(lookup: impl Future<Output = Lookup>) -> Poll<Result<Vec<IpAddr>, ErrorKind>> {
        pin!(lookup).poll(&mut Context::from_waker(Waker::noop())).map_err(|error| error.kind())
    }

    fn found(addresses: &[IpAddr]) -> impl Future<Output = Lookup> + use<> {
        ready(Ok(addresses.to_vec()))
    }

    fn failed(kind: ErrorKind) -> impl Future<Output = Lookup> {
        ready(Err(kind.into()))
    }

    #[test]
    fn with_an_ipv4_address_a_dropped_aaaa_query_is_awaited_only_until_the_grace_ends() {
        assert_eq!(poll_once(join_lookups(found(&[V4]), pending(), pending())), Poll::Pending);
        assert_eq!(poll_once(join_lookups(found(&[V4]), pending(), ready(()))), Poll::Ready(Ok(vec![V4])));
    }

    #[test]
    fn without_an_ipv4_address_the_aaaa_query_is_awaited_beyond_the_grace() {
        assert_eq!(poll_once(join_lookups(found(&[]), pending(), ready(()))), Poll::Pending);
        assert_eq!(poll_once(join_lookups(failed(ErrorKind::TimedOut), pending(), ready(()))), Poll::Pending);
    }

    #[test]
    fn the_a_query_is_always_awaited() {
        assert_eq!(poll_once(join_lookups(pending(), found(&[V6]), ready(()))), Poll::Pending);
    }

    #[test]
    fn a_name_fails_only_if_both_families_do() {
        let both = join_lookups(found(&[V4]), found(&[V6]), ready(()));
        assert_eq!(poll_once(both), Poll::Ready(Ok(vec![V4, V6])));
        let only_v6 = join_lookups(failed(ErrorKind::TimedOut), found(&[V6]), ready(()));
        assert_eq!(poll_once(only_v6), Poll::Ready(Ok(vec![V6])));
        let neither = join_lookups(failed(ErrorKind::TimedOut), failed(ErrorKind::NotFound), ready(()));
        assert_eq!(poll_once(neither), Poll::Ready(Err(ErrorKind::TimedOut)));
    }
}
