//! The outlets of all threads, so that they can share that of a slow link, and `status` can show them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use super::outlet::{Outlet, SharedOutlet, lock};
use crate::overlay::Endpoint;
use crate::time::Time;

/// A thread locks this only when a link of its own has just become full, or fast.
#[derive(Default)]
pub struct FullLinks(Mutex<Vec<(Endpoint, Weak<Mutex<Outlet>>)>>);

impl FullLinks {
    /// Returns the outlet that threads share for `endpoint`, or else the one that `open` makes.
    pub fn join_or_open(
        &self,
        now: Time,
        endpoint: Endpoint,
        open: impl FnOnce() -> Option<Outlet>,
    ) -> Option<SharedOutlet> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|(_, outlet)| outlet.strong_count() > 0);
        let can_be_shared = |outlet: &SharedOutlet| {
            let outlet = lock(outlet);
            !outlet.is_fast() && now < outlet.expires()
        };
        let its_own = all.iter().filter(|(owner, _)| *owner == endpoint);
        let shared = its_own.filter_map(|(_, outlet)| outlet.upgrade()).find(can_be_shared);
        shared.or_else(|| {
            let outlet = Arc::new(Mutex::new(open()?));
            all.push((endpoint, Arc::downgrade(&outlet)));
            Some(outlet)
        })
    }

    /// Returns the measured bits per second of each link that has been full lately.
    pub fn rates(&self) -> BTreeMap<SocketAddr, f64> {
        let mut rates = BTreeMap::new();
        for (endpoint, outlet) in self.0.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            if let Some(rate) = outlet.upgrade().and_then(|outlet| lock(&outlet).bits_per_second()) {
                *rates.entry(endpoint.remote).or_default() += rate;
            }
        }
        rates
    }
}
