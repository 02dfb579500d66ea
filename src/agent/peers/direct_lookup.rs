//! Looks a peer's name up while the host's DNS goes to an exit that is not there.
//!
//! The peer may be that very exit, at a new address. Only the node's own port leads past the exit, and its
//! UDP side is taken, so the query goes by TCP.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::timeout;

use super::tcp_links::connect_from;
use crate::os::dns;
use crate::stack::{DNS_PORT, HostPort, look_up_over};

const TIMEOUT: Duration = Duration::from_secs(5);

/// Asks the host's DNS servers, from the node's `own` address and port.
pub async fn look_up(peer: &HostPort, own: SocketAddr) -> io::Result<Vec<SocketAddr>> {
    let mut outcome =
        Err(io::Error::other("the exit gives no address, and the host names no other DNS server"));
    // A server on the loopback is of no use, since its own queries go to the exit.
    for server in dns::remote_servers() {
        let ask = async {
            let mut stream = connect_from(own, SocketAddr::new(server, DNS_PORT)).await?;
            // This avoids TIME_WAIT, which would block the next query.
            stream.set_zero_linger()?;
            look_up_over(&mut stream, &peer.host).await
        };
        outcome = timeout(TIMEOUT, ask).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        if outcome.is_ok() {
            break;
        }
    }
    Ok(outcome?.into_iter().map(|address| SocketAddr::new(address, peer.port)).collect())
}
