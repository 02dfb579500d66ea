//! Carries a member's TCP connection through the gateway, by splicing it to a connection of the host's.

use std::rc::Rc;
use std::time::Duration;

use tokio::net::TcpStream;

use super::target::{Target, problem_of};
use crate::packet::icmp::Problem;
use crate::stack::egress::Egress;
use crate::stack::flows::Lease;
use crate::stack::sockets::io_timeout;
use crate::stack::tcp::Tcp;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// Carries the connection that `syn` opens, until it ends.
///
/// The SYN is answered only once the onward connection is open, so that the member learns of a refusal as
/// such.
pub async fn carry(tcp: Rc<Tcp>, egress: Rc<Egress>, lease: Lease, target: Target, syn: Vec<u8>) {
    let addresses = target.addresses();
    match io_timeout(CONNECT_TIMEOUT, TcpStream::connect(&addresses[..])).await {
        Ok(onward) => {
            onward.set_nodelay(true).ok();
            tcp.accept(lease, &syn).splice_with_socket(onward).await;
        }
        Err(error) => {
            let problem = match target {
                Target::Address(_) => problem_of(&error),
                // The error is that of the last address, and may say only that the host has no IPv6.
                Target::Loopback { .. } => Problem::Refused,
            };
            egress.refuse(problem, &syn);
        }
    }
}
