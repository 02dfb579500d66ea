//! Takes a multicast frame from a neighbour, and gives its packet to the host and to further neighbours.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::fanout::{Course, Fanout};
use super::plan::{Plan, Stream};
use super::signed::Signed;
use super::source::{Source, Tasks};
use crate::forward::batch::Batch;
use crate::forward::firewall::Filter;
use crate::forward::sink::mark_sending;
use crate::forward::{MTU, Sink, Table};
use crate::overlay::{Counters, DropReason};
use crate::packet::IpHeader;
use crate::packet::multicast::{Content, Distribution};
use crate::time::Time;

/// One thread's handling of multicast frames.
pub struct Relay {
    fanout: Fanout,
    /// The message that a signature is on is put together here.
    scratch: Vec<u8>,
    counters: Arc<Counters>,
}

impl Relay {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self { fanout: Fanout::new(counters.clone()), scratch: Vec::new(), counters }
    }

    /// Takes a frame of the kind `Multicast`. The host gets only what passes `filter`, but
    /// relaying is not filtered.
    #[inline(never)]
    pub fn handle_frame(
        &mut self,
        now: Time,
        table: &Table,
        frame: &mut [u8],
        filter: &mut Filter,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let session = table.session_of(frame)?;
        let size = frame.len();
        let payload = session.open(frame)?;
        session.received.fetch_add(size as u64, Relaxed);

        let signed = Signed::parse(payload)?;
        let source =
            table.multicast.sources.get(&signed.source).filter(|source| source.may_have_sent(&signed));
        let source = source.ok_or(DropReason::UnknownKey)?;
        let header = IpHeader::parse(signed.packet)?;
        let course = Course {
            stream: Stream { source: signed.source, group: header.destination },
            distribution: distribution_of(source, &header, signed.packet)?,
            sender: session.terms.peer.id,
            first_relays: signed.first_relays,
        };
        let tasks = self.admit(now, &table.multicast, source, course, &signed)?;
        if course.distribution == Distribution::Tree {
            // If the link fails, the receiver must join the stream elsewhere. So it too counts the link as
            // busy, and probes it as often as the sender does.
            mark_sending(session, sink);
        }
        if tasks.deliver {
            let outcome = admit_to_host(now, table, source, &header, signed.packet, filter);
            self.counters.count_failure(outcome.map(|()| sink.deliver_multicast(signed.packet)));
        }
        if tasks.relay {
            self.fanout.send(table, course, payload, batch, sink);
        }
        Ok(())
    }

    /// Returns what is left to do with a packet, if it is authentic. Verification comes last,
    /// as it costs the most.
    ///
    /// A node that only relays must verify too. Otherwise a forgery would pass for the packet with its
    /// number, and use up its source's rate (RFC 6621 section 10).
    fn admit(
        &mut self,
        now: Time,
        plan: &Plan,
        source: &Source,
        course: Course,
        signed: &Signed,
    ) -> Result<Tasks, DropReason> {
        let forgeries = &plan.neighbors.get(&course.sender).ok_or(DropReason::NoRoute)?.forgeries;
        let tasks = tasks_for(plan, course, signed).or_drop(DropReason::NoListener)?;
        source.check(now, signed.sequence, course.distribution, tasks)?;
        if forgeries.is_spent(now) {
            return Err(DropReason::OverLimit);
        }
        plan.capacity.take(now, course.distribution)?;
        if !source.has_signed(signed, &mut self.scratch) {
            forgeries.charge(now);
            return Err(DropReason::Forged);
        }
        source.record(now, signed.sequence, course.distribution, tasks)
    }
}

/// Returns how a packet spreads, unless an honest source would not have sent it.
fn distribution_of(source: &Source, header: &IpHeader, packet: &[u8]) -> Result<Distribution, DropReason> {
    if packet.len() > MTU || Content::of(header, packet) != Content::Data {
        return Err(DropReason::Malformed);
    }
    Distribution::of(header.destination, &source.certificate.claims.addresses).ok_or(DropReason::Malformed)
}

fn tasks_for(plan: &Plan, course: Course, signed: &Signed) -> Tasks {
    match course.distribution {
        Distribution::Flood => Tasks { deliver: plan.participation.is_some(), relay: signed.must_relay },
        Distribution::Tree => Tasks {
            deliver: plan.participation.as_ref().is_some_and(|own| own.joined.contains(&course.stream.group)),
            relay: !plan.children_of(course.stream).is_empty(),
        },
    }
}

/// Checks a packet against its source's certificate and the firewall.
fn admit_to_host(
    now: Time,
    table: &Table,
    source: &Source,
    header: &IpHeader,
    packet: &[u8],
    filter: &mut Filter,
) -> Result<(), DropReason> {
    table.book.admit_source(&source.certificate, header.source)?;
    // To this host, the broadcast address of another subnet is one that it might forward to.
    if table.book.is_unicast(header.destination) {
        return Err(DropReason::NotServed);
    }
    filter.admit(now, table, &source.certificate, header, packet)
}
