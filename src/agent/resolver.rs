//! Turns the configured peers into addresses, and keeps those current.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::task::JoinSet;
use tracing::warn;

use crate::stack::HostPort;

const REFRESH: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);
const MAX_ADDRESSES_PER_NAME: usize = 4;

type Answer = (HostPort, Vec<SocketAddr>);

pub struct Resolver {
    /// Each peer's last good answer.
    pub peers: BTreeMap<HostPort, Vec<SocketAddr>>,
    lookups: JoinSet<()>,
    hurry: BTreeMap<HostPort, Arc<Notify>>,
    answers: (Sender<Answer>, Receiver<Answer>),
}

impl Resolver {
    pub fn new() -> Self {
        Self {
            peers: BTreeMap::new(),
            lookups: JoinSet::new(),
            hurry: BTreeMap::new(),
            answers: mpsc::channel(16),
        }
    }

    pub fn set_peers(&mut self, peers: &[HostPort]) {
        self.peers.retain(|peer, _| peers.contains(peer));
        (self.lookups, self.hurry) = Default::default();
        for peer in peers {
            let addresses = self.peers.entry(peer.clone()).or_default();
            match peer.host.parse::<IpAddr>() {
                Ok(address) => *addresses = vec![(address.to_canonical(), peer.port).into()],
                Err(_) => {
                    let hurry = self.hurry.entry(peer.clone()).or_default().clone();
                    self.lookups.spawn(keep_resolving(peer.clone(), self.answers.0.clone(), hurry));
                }
            }
        }
    }

    /// Looks `peer` up again now.
    pub fn hurry(&self, peer: &HostPort) {
        self.hurry.get(peer).inspect(|hurry| hurry.notify_one());
    }

    /// Returns when `peers` has changed.
    pub async fn changed(&mut self) {
        while let Some((peer, addresses)) = self.answers.1.recv().await {
            if let Some(known) = self.peers.get_mut(&peer).filter(|known| **known != addresses) {
                *known = addresses;
                return;
            }
        }
    }
}

async fn keep_resolving(peer: HostPort, answers: Sender<Answer>, hurry: Arc<Notify>) {
    let mut was_failing = false;
    loop {
        let answer = tokio::net::lookup_host((peer.host.as_str(), peer.port)).await.map(Vec::from_iter);
        let is_failing = answer.is_err();
        match answer {
            Ok(mut addresses) => {
                // The same few each time, and of both families.
                addresses.sort();
                addresses.dedup();
                let of_family = |is_ipv4| {
                    addresses
                        .iter()
                        .copied()
                        .filter(move |address| address.is_ipv4() == is_ipv4)
                        .take(MAX_ADDRESSES_PER_NAME / 2)
                };
                answers.send((peer.clone(), of_family(true).chain(of_family(false)).collect())).await.ok();
            }
            Err(error) if !was_failing => {
                warn!("cannot resolve the peer {}: {error}; still trying", peer.host)
            }
            Err(_) => {}
        }
        was_failing = is_failing;
        tokio::time::timeout(if is_failing { RETRY } else { REFRESH }, hurry.notified()).await.ok();
    }
}
