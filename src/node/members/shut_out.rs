//! The members that `routing.require_signatures` keeps out, so that the user can be told of them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::trust::{Certificate, NodeId};

const MAX_REMEMBERED: usize = 1024;

struct Refused {
    member: Arc<Certificate>,
    /// Where its last direct handshake came from.
    endpoint: Option<SocketAddr>,
}

#[derive(Default)]
pub struct ShutOut {
    by_id: BTreeMap<NodeId, Refused>,
    /// The members that have been added since the last `take_new`.
    new: Vec<Arc<Certificate>>,
}

impl ShutOut {
    pub fn record(&mut self, member: Arc<Certificate>, endpoint: Option<SocketAddr>) {
        if let Some(known) = self.by_id.get_mut(&member.id) {
            *known = Refused { member, endpoint: endpoint.or(known.endpoint) };
        } else if self.by_id.len() < MAX_REMEMBERED {
            self.new.push(member.clone());
            self.by_id.insert(member.id, Refused { member, endpoint });
        }
    }

    /// Forgets a member that has been let in.
    pub fn remove(&mut self, id: NodeId) {
        self.by_id.remove(&id);
    }

    pub fn remove_where(&mut self, is_chosen: impl Fn(&Arc<Certificate>) -> bool) {
        self.by_id.retain(|_, refused| !is_chosen(&refused.member));
    }

    pub fn take_new(&mut self) -> Vec<Arc<Certificate>> {
        std::mem::take(&mut self.new)
    }

    pub fn members(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        self.by_id.values().map(|refused| &refused.member)
    }

    pub fn contains(&self, member: &Certificate) -> bool {
        self.by_id.get(&member.id).is_some_and(|refused| refused.member.key == member.key)
    }

    pub fn member_at(&self, endpoint: SocketAddr) -> Option<&Arc<Certificate>> {
        self.by_id.values().find(|refused| refused.endpoint == Some(endpoint)).map(|refused| &refused.member)
    }
}
