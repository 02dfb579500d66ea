//! Tells a member, by ICMP, what became of the packet that the gateway sent on for it.

use std::io::{self, ErrorKind};

use crate::forward::MTU;
use crate::os::reports::{Cause, Entry};
use crate::packet::icmp_error::Problem;
use crate::stack::egress::Egress;

/// What the member is told when the gateway's own socket fails with `error`.
pub fn problem_of(error: &io::Error) -> Problem {
    match error.kind() {
        ErrorKind::ConnectionRefused => Problem::Refused,
        ErrorKind::NetworkUnreachable => Problem::NoNetwork,
        _ => Problem::Unreachable,
    }
}

/// Passes on an ICMP error, as one about the member's packet `original`.
pub fn pass_on(egress: &Egress, entry: &Entry, original: &[u8]) {
    let problem = match &entry.cause {
        // The member never sends more than this in one piece.
        Cause::TooBig(mtu) if *mtu >= MTU => return,
        Cause::TooBig(mtu) => Problem::TooBig(*mtu),
        Cause::TimeExceeded => Problem::Expired,
        Cause::Unreachable(error) => problem_of(error),
    };
    egress.report(entry.reporter, problem, original);
}
