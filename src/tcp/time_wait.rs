//! All that is kept of a connection in TIME-WAIT (RFC 9293 section 3.6.1).

use std::time::Duration;

use super::segment::{Ends, Header, Payload, Segment};
use crate::packet::{Offload, tcp};

/// Repeats a connection's last ACK, in case that was lost. Its owner drops it once it has been unused for
/// [`Self::DURATION`], or when a new connection wants the same ports (RFC 1122 section 4.2.2.13).
pub struct TimeWait {
    pub(super) ends: Ends,
    pub(super) last_ack: Header,
}

impl TimeWait {
    /// This is what Linux takes for twice the maximum segment lifetime.
    pub const DURATION: Duration = Duration::from_secs(60);

    /// Writes the answer to `segment`, if it has one, to `out`. A RST is ignored (RFC 1337).
    pub fn answer(&self, segment: &Segment, out: &mut Vec<u8>) -> Option<Offload> {
        let wants_ack = segment.length() > 0 && !segment.header.has(tcp::RST);
        wants_ack.then(|| self.last_ack.emit(self.ends, Payload::default(), out))
    }
}
