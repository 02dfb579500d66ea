//! Asks the router to forward a port to this node, by `pcp`, `nat_pmp` or `upnp`, and keeps that mapping.
//!
//! It asks only after a direct path has failed, and only the IPv4 gateway of the host's default route.

mod exchange;
mod nat_pmp;
mod pcp;
mod upnp;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::info;

use self::exchange::{Grant, Request};
use crate::agent::host::Attachment;
use crate::trust::derive_bytes;

/// This is what RFC 6886 section 3.3 recommends.
const LIFETIME: Duration = Duration::from_hours(2);
/// A mapping is renewed halfway through its life, and at least this often, since a router that restarts
/// forgets it. Another failed path also renews it.
const MAX_RENEWAL_INTERVAL: Duration = Duration::from_mins(10);
/// The router is asked no more often than this, after it has granted a mapping and after it has not.
const MIN_GAP: Duration = Duration::from_secs(5);
const MIN_GAP_AFTER_FAILURE: Duration = Duration::from_secs(60);
/// A stopping node waits this long for the router to take a mapping back.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);
/// The outside port that is asked for is one of the dynamic ones. Other members' earlier probes of the node's
/// own port may have left entries in the NAT's table that would outlast the mapping's start.
const FIRST_DYNAMIC_PORT: u16 = 49_152;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Pcp,
    NatPmp,
    Upnp,
}

impl Protocol {
    const ALL: [Self; 3] = [Self::Pcp, Self::NatPmp, Self::Upnp];

    pub fn name(self) -> &'static str {
        match self {
            Self::Pcp => "PCP",
            Self::NatPmp => "NAT-PMP",
            Self::Upnp => "UPnP",
        }
    }

    /// A request with a lifetime of zero ends the mapping.
    async fn ask(self, request: &Request) -> io::Result<Grant> {
        match self {
            Self::Pcp => pcp::map(request).await,
            Self::NatPmp => nat_pmp::map(request).await,
            Self::Upnp => upnp::map(request).await,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum MappingState {
    Unasked,
    Mapped {
        protocol: Protocol,
        outside: SocketAddrV4,
    },
    /// The text says what each protocol came to.
    Failed(String),
}

pub struct PortMapper {
    port: u16,
    /// PCP's nonce is derived from this, so that a restarted node can renew the mapping of its last run.
    seed: [u8; 32],
    /// This is `None` while the host has no IPv4 gateway.
    request: Option<Request>,
    task: JoinSet<()>,
    is_wanted: Arc<Notify>,
    state: watch::Receiver<MappingState>,
}

impl PortMapper {
    pub fn new(port: u16, seed: [u8; 32]) -> Self {
        let (_, state) = watch::channel(MappingState::Unasked);
        Self { port, seed, request: None, task: JoinSet::new(), is_wanted: Arc::default(), state }
    }

    pub fn state(&self) -> MappingState {
        self.state.borrow().clone()
    }

    pub fn mapped_endpoint(&self) -> Option<SocketAddr> {
        match *self.state.borrow() {
            MappingState::Mapped { outside, .. } => Some(outside.into()),
            MappingState::Unasked | MappingState::Failed(_) => None,
        }
    }

    /// Takes the host's default routes. Behind another router it starts afresh, and leaves the old mapping as
    /// it is.
    pub fn set_attachment(&mut self, attachment: &Attachment) {
        let request =
            attachment.default_routes.iter().find_map(|route| match (route.source, route.gateway?) {
                (IpAddr::V4(source), IpAddr::V4(router)) => Some(self.request_to(router, source)),
                _ => None,
            });
        if request != self.request {
            *self = Self { request, ..Self::new(self.port, self.seed) };
        }
    }

    /// Has the router asked, or asked again.
    pub fn want(&mut self) {
        let Some(request) = self.request else { return };
        if !self.task.is_empty() {
            return self.is_wanted.notify_one();
        }
        let (states, state) = watch::channel(MappingState::Unasked);
        self.state = state;
        self.task.spawn(keep_mapped(request, self.is_wanted.clone(), states));
    }

    /// Waits until the state has changed. It is cancel safe.
    pub async fn changed(&mut self) {
        if self.state.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// Gives the mapping back, if there is one.
    pub async fn release(&mut self) {
        self.task.abort_all();
        if let (Some(request), MappingState::Mapped { protocol, outside }) = (self.request, self.state()) {
            let request = Request { lifetime: Duration::ZERO, outside_port: outside.port(), ..request };
            timeout(RELEASE_TIMEOUT, protocol.ask(&request)).await.ok();
        }
    }

    fn request_to(&self, router: Ipv4Addr, source: Ipv4Addr) -> Request {
        let inside = SocketAddrV4::new(source, self.port);
        let place = format!("{inside} behind {router}");
        let [high, low, nonce @ ..] = derive_bytes::<14>(&self.seed, place.as_bytes());
        let outside_port = FIRST_DYNAMIC_PORT | u16::from_be_bytes([high, low]);
        Request { router, inside, outside_port, lifetime: LIFETIME, nonce }
    }
}

async fn keep_mapped(mut request: Request, is_wanted: Arc<Notify>, states: watch::Sender<MappingState>) {
    loop {
        let had_mapping = matches!(*states.borrow(), MappingState::Mapped { .. });
        let (state, gap, renewal) = match ask_in_turn(&request).await {
            Ok((protocol, Grant { outside, lifetime })) => {
                request.outside_port = outside.port();
                (
                    MappingState::Mapped { protocol, outside },
                    MIN_GAP,
                    (lifetime / 2).min(MAX_RENEWAL_INTERVAL),
                )
            }
            // The router may be restarting, so it gets one more chance without a new reason.
            Err(failures) if had_mapping => {
                (MappingState::Failed(failures), MIN_GAP_AFTER_FAILURE, Duration::ZERO)
            }
            Err(failures) => (MappingState::Failed(failures), MIN_GAP_AFTER_FAILURE, Duration::MAX),
        };
        if *states.borrow() != state {
            log(request.router, &state);
            states.send_replace(state);
        }
        sleep(gap).await;
        timeout(renewal.saturating_sub(gap), is_wanted.notified()).await.ok();
    }
}

/// Returns the first grant, or what each protocol came to.
async fn ask_in_turn(request: &Request) -> Result<(Protocol, Grant), String> {
    let mut failures = Vec::new();
    for protocol in Protocol::ALL {
        match protocol.ask(request).await {
            Ok(grant) => return Ok((protocol, grant)),
            Err(error) => failures.push(format!("{}: {error}", protocol.name())),
        }
    }
    Err(failures.join("; "))
}

fn log(router: Ipv4Addr, state: &MappingState) {
    match state {
        MappingState::Mapped { protocol, outside } => {
            info!("the router {router} forwards {outside} to this node, by {}", protocol.name())
        }
        MappingState::Failed(failures) => {
            info!("the router {router} forwards no port to this node ({failures})")
        }
        MappingState::Unasked => {}
    }
}
