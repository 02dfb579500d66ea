//! Looks up peers' names in the background, again and again, since their addresses can change.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::sync::Notify;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::{debug, warn};

use super::direct_lookup;
use crate::stack::HostPort;

/// The time to the next look-up after one that worked, and after one that failed.
const REFRESH_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const MAX_ADDRESSES_PER_FAMILY: usize = 2;
const ANSWER_BACKLOG: usize = 16;

/// The result of a look-up that worked.
pub struct Resolved {
    pub peer: HostPort,
    pub addresses: Vec<SocketAddr>,
}

/// Where the host's own DNS queries go.
#[derive(Clone, Copy)]
pub enum HostDns {
    Free,
    /// They go to the exit, unless they come from the node's `own` address and port.
    Redirected {
        own: SocketAddr,
    },
}

/// A task for each name that is being looked up.
pub struct Resolver {
    tasks: JoinSet<()>,
    dns: HostDns,
    /// Each of these cuts its task's wait short.
    wakers: BTreeMap<HostPort, Arc<Notify>>,
    answer_sender: Sender<Resolved>,
    answers: Receiver<Resolved>,
}

impl Resolver {
    pub fn new() -> Self {
        let (answer_sender, answers) = mpsc::channel(ANSWER_BACKLOG);
        Self { tasks: JoinSet::new(), dns: HostDns::Free, wakers: BTreeMap::new(), answer_sender, answers }
    }

    /// Looks `peer` up now, and from time to time until [`Self::reset`].
    pub fn start(&mut self, peer: &HostPort) {
        let waker = self.wakers.entry(peer.clone()).or_default().clone();
        self.tasks.spawn(keep_resolving(peer.clone(), self.dns, self.answer_sender.clone(), waker));
    }

    /// Ends every task. Answers that are queued already still arrive.
    pub fn reset(&mut self, dns: HostDns) {
        self.dns = dns;
        self.tasks = JoinSet::new();
        self.wakers.clear();
    }

    /// Looks `peer` up again without waiting for its interval, if it is being looked up at all.
    pub fn refresh_now(&self, peer: &HostPort) {
        if let Some(waker) = self.wakers.get(peer) {
            waker.notify_one();
        }
    }

    /// Waits for the next answer. It is cancel safe.
    pub async fn next(&mut self) -> Resolved {
        self.answers.recv().await.expect("the resolver holds a sender, so the queue stays open")
    }
}

async fn look_up(peer: &HostPort, dns: HostDns) -> io::Result<Vec<SocketAddr>> {
    match (lookup_host((peer.host.as_str(), peer.port)).await, dns) {
        (Err(_), HostDns::Redirected { own }) => direct_lookup::look_up(peer, own).await,
        (outcome, _) => outcome.map(Vec::from_iter),
    }
}

async fn keep_resolving(peer: HostPort, dns: HostDns, answers: Sender<Resolved>, waker: Arc<Notify>) {
    let mut is_failing = false;
    loop {
        match look_up(&peer, dns).await {
            Ok(addresses) => {
                is_failing = false;
                answers.send(Resolved { peer: peer.clone(), addresses: choose(addresses) }).await.ok();
            }
            Err(error) if is_failing => debug!(%peer, %error, "peer's name still does not resolve"),
            Err(error) => {
                is_failing = true;
                warn!("cannot resolve the peer {}: {error}; still trying", peer.host);
            }
        }
        let interval = if is_failing { RETRY_INTERVAL } else { REFRESH_INTERVAL };
        timeout(interval, waker.notified()).await.ok();
    }
}

/// Picks a few addresses of each family, and the same ones in whichever order DNS gives them.
fn choose(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    addresses.sort();
    addresses.dedup();
    let ipv4 = addresses.iter().filter(|address| address.is_ipv4()).take(MAX_ADDRESSES_PER_FAMILY);
    let ipv6 = addresses.iter().filter(|address| address.is_ipv6()).take(MAX_ADDRESSES_PER_FAMILY);
    ipv4.chain(ipv6).copied().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_two_addresses_of_each_family_are_chosen() {
        let parse = |texts: &[&str]| texts.iter().map(|text| text.parse().unwrap()).collect::<Vec<_>>();
        let found = parse(&["[2001:db8::1]:1", "192.0.2.3:1", "192.0.2.1:1", "192.0.2.1:1", "192.0.2.2:1"]);
        assert_eq!(choose(found), parse(&["192.0.2.1:1", "192.0.2.2:1", "[2001:db8::1]:1"]));
    }
}
