//! What a node counts: its traffic, and each reason for dropping a packet.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU64;

use crate::trust::InvalidStatement;

/// Defines each reason together with its name, so that the two cannot get out of step.
macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a packet was dropped. docs/commands.md explains each, under the name that `status` shows.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $($(#[$doc])* $variant,)*
        }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

drop_reasons! {
    Malformed = "malformed",
    Stranger = "stranger",
    BadHandshake = "bad_handshake",
    Revoked = "revoked",
    Expired = "expired",
    Forged = "forged",
    Unsigned = "unsigned",
    TooNew = "too_new",
    UnknownKey = "unknown_key",
    BadTag = "bad_tag",
    Replayed = "replayed",
    SpoofedSource = "spoofed_source",
    NotServed = "not_served",
    Firewall = "firewall",
    NotUnicast = "not_unicast",
    NoListener = "no_listener",
    Duplicate = "duplicate",
    MulticastRate = "multicast_rate",
    NoRoute = "no_route",
    NoKey = "no_key",
    HopLimit = "hop_limit",
    OverlayLoop = "overlay_loop",
    TooBig = "too_big",
    Congested = "congested",
    QueueFull = "queue_full",
    OverLimit = "over_limit",
    SendFailed = "send_failed",
    TunFailed = "tun_failed",
}

impl std::fmt::Display for DropReason {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(NAMES[*self as usize])
    }
}

/// The bytes of data frames that have been sent and received.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
}

impl std::ops::Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { sent: self.sent + other.sent, received: self.received + other.received }
    }
}

/// The count of drops for each reason. Every thread of a node shares it.
#[derive(Debug, Default)]
pub struct Counters {
    drops: [AtomicU64; NAMES.len()],
}

impl Counters {
    pub fn count(&self, reason: DropReason) {
        self.add(reason, 1);
    }

    pub fn add(&self, reason: DropReason, packets: u64) {
        self.drops[reason as usize].fetch_add(packets, Relaxed);
    }

    pub fn count_failure(&self, outcome: Result<(), DropReason>) {
        if let Err(reason) = outcome {
            self.count(reason);
        }
    }

    pub fn get(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize].load(Relaxed)
    }

    /// Returns each reason's count, by its name.
    pub fn drops(&self) -> BTreeMap<String, u64> {
        NAMES.iter().zip(&self.drops).map(|(&name, count)| (name.to_owned(), count.load(Relaxed))).collect()
    }
}

impl From<crate::cursor::Malformed> for DropReason {
    fn from(_: crate::cursor::Malformed) -> Self {
        Self::Malformed
    }
}

impl From<InvalidStatement> for DropReason {
    fn from(fault: InvalidStatement) -> Self {
        match fault {
            InvalidStatement::Malformed => Self::Malformed,
            InvalidStatement::TooNew => Self::TooNew,
            InvalidStatement::Forged => Self::Forged,
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_explains_every_reason() {
        let manual = include_str!("../../docs/commands.md");
        for name in super::NAMES {
            assert!(manual.contains(&format!("| `{name}` |")), "{name}");
        }
    }
}
