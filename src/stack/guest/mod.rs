//! The network of a *guest*: a command that `tunhop exec` runs in a network namespace of its own.
//!
//! The guest's TUN has this node's addresses, and the guest's kernel does its TCP and UDP. The stack only
//! translates the guest's ports to ports of the node's, as a NAT does.

mod flow;
mod nat;
mod reset;

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

pub use flow::GuestFlow;
pub use nat::GuestNat;
pub use reset::reset_unserved;
use tokio::io::Interest;

use self::nat::Translator;
use super::dns;
use super::sockets::{adopt_tcp, adopt_udp};
use crate::os::descriptors;
use crate::os::local_socket::Connection;
use crate::os::poller::watched;
use crate::os::tun::Queue;

/// The descriptors that `tunhop exec` hands over.
pub struct Guest {
    /// The guest's TUN, whose packets have offload headers.
    tun: OwnedFd,
    /// The UDP socket of the DNS server in the guest's namespace.
    dns_udp: OwnedFd,
    /// The TCP listener of the DNS server in the guest's namespace.
    dns_tcp: OwnedFd,
    /// This descriptor becomes readable when the command ends. Closing it tells the command's watcher that
    /// the node has let go.
    lifeline: OwnedFd,
}

impl Guest {
    /// Waits for the descriptors to come over the control socket.
    pub async fn receive(connection: &Connection) -> io::Result<Self> {
        let received = connection.async_io(Interest::READABLE, || descriptors::receive(connection)).await?;
        let [tun, dns_udp, dns_tcp, lifeline] =
            received.try_into().map_err(|_| io::ErrorKind::InvalidData)?;
        Ok(Self { tun, dns_udp, dns_tcp, lifeline })
    }
}

/// Serves the guest's TUN and DNS queries, and returns when its command and its connections have ended.
pub async fn serve(guest: Guest, nat: Rc<GuestNat>, dns: Rc<dns::Server>) -> io::Result<()> {
    let tun = watched(Queue::adopt(guest.tun)?)?;
    let lifeline = watched(guest.lifeline)?;
    let serving_dns =
        dns.serve(adopt_udp(guest.dns_udp.into())?, adopt_tcp(guest.dns_tcp.into())?, dns::View::Mesh);
    let mut translator = Translator::new(nat, tun);
    tokio::select! {
        outcome = translator.run() => return outcome,
        () = serving_dns => {}
        _ = lifeline.readable() => {}
    }
    // The guest's kernel may still be sending what the command wrote last.
    translator.drain().await
}
