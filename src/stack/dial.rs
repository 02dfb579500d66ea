//! Opens flows from this node to a name or an address.
//!
//! None of them ever uses the host's own uplink or resolver, unless this node is the gateway that they lead
//! to.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use super::dns::Resolver;
use super::egress::Egress;
use super::flows::{FlowTable, Handler};
use super::sockets::io_timeout;
use super::tcp::{Stream, Tcp};

use super::{HostPort, Protocol};
use crate::forward::AddressBook;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// An address gets only this long if the name has another to fall back on.
const FALLBACK_TIMEOUT: Duration = Duration::from_secs(4);

/// What the proxy and the port forwards open their flows with.
pub struct Dialer {
    egress: Rc<Egress>,
    flows: Rc<FlowTable>,
    tcp: Rc<Tcp>,
    resolver: Rc<Resolver>,
}

impl Dialer {
    pub fn new(egress: Rc<Egress>, flows: Rc<FlowTable>, tcp: Rc<Tcp>, resolver: Rc<Resolver>) -> Self {
        Self { egress, flows, tcp, resolver }
    }

    /// Tries each address of `target` in turn. If none answers, the error is that of the first.
    ///
    /// The future is boxed, so that the task of an open connection does not keep its memory.
    pub fn connect_tcp(&self, target: &HostPort) -> impl Future<Output = io::Result<Stream>> {
        Box::pin(async move { self.connect_any(&self.routable_addresses(target).await?).await })
    }

    async fn connect_any(&self, addresses: &[SocketAddr]) -> io::Result<Stream> {
        let mut first_error = None;
        for (index, &address) in addresses.iter().enumerate() {
            let is_last = index + 1 == addresses.len();
            let limit = if is_last { CONNECT_TIMEOUT } else { FALLBACK_TIMEOUT };
            let lease = self.flows.connect(Protocol::Tcp, address, Handler::Pending)?;
            match io_timeout(limit, self.tcp.connect(lease)).await {
                Ok(stream) => return Ok(stream),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or(ErrorKind::NetworkUnreachable.into()))
    }

    /// Returns the addresses of `target` that the mesh leads to. There is at least one.
    pub async fn routable_addresses(&self, target: &HostPort) -> io::Result<Vec<SocketAddr>> {
        let addresses = match target.host.parse::<IpAddr>() {
            Ok(address) => vec![address.to_canonical()],
            Err(_) => self.resolver.resolve(&target.host).await?,
        };
        let book = self.egress.book();
        let routable: Vec<SocketAddr> = addresses
            .into_iter()
            .filter(|&address| is_routable(&book, address))
            .map(|address| SocketAddr::new(address, target.port))
            .collect();
        if routable.is_empty() || target.port == 0 {
            let message = "no member or gateway leads there; see `tunhop status`";
            return Err(io::Error::new(ErrorKind::NetworkUnreachable, message));
        }
        Ok(routable)
    }
}

fn is_routable(book: &AddressBook, address: IpAddr) -> bool {
    let has_family = book.own.addresses().any(|own| own.is_ipv4() == address.is_ipv4());
    has_family && (book.is_own(address) || book.destination(address).is_ok())
}
