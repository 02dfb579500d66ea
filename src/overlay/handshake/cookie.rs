//! Cookies, which prove that an initiation is fresh and comes from the address that knocked.
//!
//! A responder stores nothing for one: it computes the cookie again when the initiation brings it back.

use zeroize::Zeroizing;

use crate::overlay::tuning::COOKIE_PERIOD;
use crate::overlay::{Endpoint, KeyIndex};
use crate::time::Time;
use crate::trust::{BootId, Entropy, derive_bytes};

pub type Cookie = [u8; 16];

/// An initiation that goes through relays has this in place of a cookie.
pub const NO_COOKIE: Cookie = [0; 16];
/// A knock is as long as its answer, which is a cookie and a boot id, so that it amplifies nothing.
pub const KNOCK_SIZE: usize = size_of::<Cookie>() + size_of::<BootId>();

/// The key of one run's cookies.
pub struct CookieKey(Zeroizing<[u8; 32]>);

impl CookieKey {
    pub fn new(entropy: &mut Entropy) -> Self {
        Self(entropy.array().into())
    }

    pub fn issue(&self, now: Time, from: Endpoint, sender: KeyIndex) -> Cookie {
        self.compute(period_of(now), from, sender)
    }

    /// A cookie is good in the period in which it was issued, and in the next.
    pub fn accepts(&self, now: Time, from: Endpoint, sender: KeyIndex, cookie: &Cookie) -> bool {
        let period = period_of(now);
        [period, period.wrapping_sub(1)]
            .into_iter()
            .any(|period| self.compute(period, from, sender) == *cookie)
    }

    fn compute(&self, period: u64, from: Endpoint, sender: KeyIndex) -> Cookie {
        derive_bytes(&*self.0, format!("{period} {} {sender:?}", from.remote).as_bytes())
    }
}

fn period_of(now: Time) -> u64 {
    (now - Time::ZERO).as_secs() / COOKIE_PERIOD.as_secs()
}
