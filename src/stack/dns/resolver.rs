//! Resolves a name or answers a query, from the members' names or through the exit.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{Name, Packet, PacketFlag, RCODE, ResourceRecord, TYPE, header_buffer};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::cache::Cache;
use super::message::{self, build_reply, query_for, server_failure};
use super::upstream::QUERY_TIMEOUT;
use super::zone::{self, Node};
use crate::os::host;
use crate::stack::egress::Egress;
use crate::stack::ports::EXIT_DNS_PORT;
use crate::stack::udp::{Udp, UdpFlow};

/// A query is sent again after this long. Each attempt may go to another exit, if the last has died
/// meanwhile.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(1);
/// The attempts outlast the exit's own wait for its servers.
const ATTEMPTS: u64 = QUERY_TIMEOUT.as_secs() / ATTEMPT_TIMEOUT.as_secs() + 1;
/// Some servers drop AAAA queries, so once there is an IPv4 address, IPv6 addresses are awaited only this
/// long.
const AAAA_GRACE: Duration = Duration::from_secs(1);

/// The outcome of looking up a name's addresses.
type Lookup = io::Result<Vec<IpAddr>>;

/// Which names of members a client gets.
#[derive(Clone, Copy)]
pub enum View {
    /// It gets every address of each member that can be reached.
    Mesh,
    /// It is the host's own resolver, and gets what /etc/hosts would have.
    Host,
}

/// A stub resolver whose server is the exit.
pub struct Resolver {
    egress: Rc<Egress>,
    udp: Rc<Udp>,
    cache: RefCell<Cache>,
}

impl Resolver {
    pub fn new(egress: Rc<Egress>, udp: Rc<Udp>) -> Self {
        Self { egress, udp, cache: RefCell::default() }
    }

    /// Returns the addresses of `name`, IPv4 first. There is at least one.
    pub async fn resolve(&self, name: &str) -> Lookup {
        let mut addresses = match zone::find(&self.egress.book(), name) {
            Some(Node::Member(addresses)) => addresses,
            Some(_) => Vec::new(),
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
    pub(super) async fn answer(&self, message: &[u8], view: View) -> Option<Vec<u8>> {
        if header_buffer::has_flags(message, PacketFlag::RESPONSE).ok()? {
            return None;
        }
        let own_reply = build_reply(message, |query| {
            let name = query.questions.first()?.qname.to_string();
            let node = match view {
                View::Mesh => zone::find(&self.egress.book(), &name),
                View::Host => zone::find_for_host(&self.egress.book(), &self.egress.host_names(), &name),
            };
            zone::reply(query, &node?)
        });
        match own_reply {
            Some(reply) => Some(reply),
            None => self.ask_exit(message).await.ok().or_else(|| server_failure(message)),
        }
    }

    /// Asks the exit for the records of `name` that have `record_type`, which is A or AAAA.
    async fn look_up(&self, name: &Name<'_>, record_type: TYPE) -> Lookup {
        let query = query_for(name.clone(), record_type, u16::from_ne_bytes(host::random()));
        let reply = self.ask_exit(&query.build_bytes_vec().map_err(io::Error::other)?).await?;
        addresses_in(&reply)
    }

    async fn ask_exit(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        // The flow is kept while the exit stays the same, so that a late reply to an earlier attempt still
        // counts.
        let mut current: Option<UdpFlow> = None;
        for _ in 0..ATTEMPTS {
            let exit = self.exit_server()?;
            if let Some(reply) = self.cache.borrow_mut().get(host::now(), &[exit], query) {
                return Ok(reply);
            }
            let flow = match &mut current {
                Some(flow) if flow.remote() == exit => flow,
                other => other.insert(self.udp.connect(exit)?),
            };
            flow.send(query);
            if let Ok(reply) = timeout(ATTEMPT_TIMEOUT, flow.receive()).await {
                return reply
                    .inspect(|reply| self.cache.borrow_mut().insert(host::now(), &[exit], query, reply));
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

/// Returns the addresses of `name`, as the DNS server at the other end of `stream` gives them.
pub async fn look_up_over(stream: &mut TcpStream, name: &str) -> Lookup {
    let name = Name::new(name.trim_end_matches('.')).map_err(|_| no_such_name())?;
    let mut ask = async |record_type| {
        let query = query_for(name.clone(), record_type, u16::from_ne_bytes(host::random()));
        message::write_to(stream, &query.build_bytes_vec().map_err(io::Error::other)?).await?;
        addresses_in(&message::read_from(stream).await?)
    };
    // Some routers close the connection after one reply, so the second look-up may fail alone.
    let addresses = merge(ask(TYPE::A).await, ask(TYPE::AAAA).await)?;
    if addresses.is_empty() { Err(no_such_name()) } else { Ok(addresses) }
}

fn addresses_in(reply: &[u8]) -> Lookup {
    let reply = Packet::parse(reply).map_err(io::Error::other)?;
    if !matches!(reply.rcode(), RCODE::NoError | RCODE::NameError) {
        return Err(io::Error::new(ErrorKind::NotFound, "the DNS server cannot resolve the name"));
    }
    Ok(reply.answers.iter().filter_map(address_in).collect())
}

fn no_such_name() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "there is no such name")
}

/// Runs the look-ups of both families at once, and fails only if one does and the other finds nothing.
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
        (Ok(addresses), Err(_)) | (Err(_), Ok(addresses)) if !addresses.is_empty() => Ok(addresses),
        (Err(error), _) | (_, Err(error)) => Err(error),
    }
}

fn address_in(record: &ResourceRecord) -> Option<IpAddr> {
    match &record.rdata {
        RData::A(data) => Some(IpAddr::from(data.address.to_be_bytes())),
        RData::AAAA(data) => Some(IpAddr::from(data.address.to_be_bytes())),
        _ => None,
    }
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
    fn a_failure_of_one_family_counts_only_if_the_other_finds_nothing() {
        let unknown = join_lookups(failed(ErrorKind::TimedOut), found(&[]), ready(()));
        assert_eq!(poll_once(unknown), Poll::Ready(Err(ErrorKind::TimedOut)));
        let both = join_lookups(found(&[V4]), found(&[V6]), ready(()));
        assert_eq!(poll_once(both), Poll::Ready(Ok(vec![V4, V6])));
        let only_v6 = join_lookups(failed(ErrorKind::TimedOut), found(&[V6]), ready(()));
        assert_eq!(poll_once(only_v6), Poll::Ready(Ok(vec![V6])));
        let neither = join_lookups(failed(ErrorKind::TimedOut), failed(ErrorKind::NotFound), ready(()));
        assert_eq!(poll_once(neither), Poll::Ready(Err(ErrorKind::TimedOut)));
    }
}
