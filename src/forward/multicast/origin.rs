//! Decides what becomes of each packet that this host sends to several others.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::backlog::Backlog;
use super::fanout::{Course, Fanout};
use super::first_relays::FirstRelays;
use super::plan::{Participation, Stream};
use crate::forward::batch::Batch;
use crate::forward::firewall::Tracker;
use crate::forward::held::{HOLD_TIMEOUT, REQUEST_INTERVAL};
use crate::forward::{AddressBook, MTU, Report, Sink, Table};
use crate::overlay::{Counters, DropReason};
use crate::packet::multicast::{Content, Distribution};
use crate::packet::{IpHeader, Offload, for_each_finished_packet};
use crate::time::Time;

/// How far the tree of one of this host's streams has come.
#[derive(PartialEq)]
enum TreeState {
    Unannounced,
    Growing,
    Grown,
}

impl TreeState {
    /// Fails if the stream to `group` will get no tree.
    fn of(own: &Participation, group: IpAddr) -> Result<Self, DropReason> {
        match own.streams.get(&group) {
            _ if !own.joined_elsewhere.contains(&group) => Err(DropReason::NoListener),
            Some(stream) if stream.has_grown => Ok(Self::Grown),
            Some(_) => Ok(Self::Growing),
            None if own.has_room => Ok(Self::Unannounced),
            None => Err(DropReason::OverLimit),
        }
    }
}

/// One thread's handling of this host's multicast and broadcast.
pub struct Origin {
    tracker: Tracker,
    fanout: Fanout,
    backlog: Backlog,
    /// The time at which the backlog is to be looked at again, even without a new table.
    deadline: Time,
    /// The buffers for a finished packet, for its signed form, and for the message that the signature is on.
    finished: Vec<u8>,
    payload: Vec<u8>,
    scratch: Vec<u8>,
    counters: Arc<Counters>,
}

impl Origin {
    pub fn new(tracker: Tracker, counters: Arc<Counters>) -> Self {
        Self {
            tracker,
            fanout: Fanout::new(counters.clone()),
            backlog: Backlog::default(),
            deadline: Time::NEVER,
            finished: Vec::new(),
            payload: Vec::new(),
            scratch: Vec::new(),
            counters,
        }
    }

    /// Takes a packet whose destination is not one host's, and counts what it drops of it.
    #[inline(never)]
    pub fn handle_packet(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &[u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        let Some(own) = &table.multicast.participation else {
            return self.counters.count(DropReason::NotUnicast);
        };
        // The buffer is only borrowed, and goes back so that its allocation is reused.
        let mut finished = std::mem::take(&mut self.finished);
        let outcome = for_each_finished_packet(offload, packet, &mut finished, |packet| {
            let outcome = self.handle_finished(now, table, own, packet, batch, sink);
            self.counters.count_failure(outcome);
        });
        self.finished = finished;
        self.counters.count_failure(outcome.map_err(DropReason::from));
    }

    /// Sends a portion of each backlog whose tree has grown, and drops those that will get none.
    pub fn release_held(&mut self, now: Time, table: &Table, batch: &mut Batch, sink: &mut impl Sink) {
        self.deadline = Time::NEVER;
        for (group, since) in self.backlog.groups() {
            let own = table.multicast.participation.as_ref().ok_or(DropReason::NotUnicast);
            match own.and_then(|own| Ok((own, TreeState::of(own, group)?))) {
                Ok((own, TreeState::Grown)) => {
                    let (portion, next) = self.backlog.take_portion(now, group);
                    self.deadline = self.deadline.min(next);
                    for packet in portion {
                        self.send(table, own, course(table, group, Distribution::Tree), &packet, batch, sink);
                    }
                }
                Ok((_, state)) if now < since + HOLD_TIMEOUT => self.await_tree(now, group, state, sink),
                Ok(_) => self.counters.add(DropReason::NoRoute, self.backlog.discard(group) as u64),
                Err(reason) => self.counters.add(reason, self.backlog.discard(group) as u64),
            }
        }
    }

    /// The time at which `release_held` is due even without a new table.
    #[inline]
    pub fn poll_timeout(&self) -> Time {
        self.deadline
    }

    fn handle_finished(
        &mut self,
        now: Time,
        table: &Table,
        own: &Participation,
        packet: &[u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let header = IpHeader::parse(packet)?;
        match Content::of(&header, packet) {
            Content::Data => {}
            Content::MembershipReport => {
                sink.report(Report::GroupsChanged);
                return Ok(());
            }
            Content::Unfit => return Err(DropReason::NotUnicast),
        }
        let group = header.destination;
        let distribution = distribution_of(&table.book, &header, packet)?;
        let tree = match distribution {
            Distribution::Flood if table.multicast.sources.is_empty() => return Err(DropReason::NoListener),
            Distribution::Flood => None,
            Distribution::Tree => Some(TreeState::of(own, group)?),
        };
        own.signer.allowance.take(now, distribution)?;
        self.tracker.track_query(now, &header, packet);
        match tree {
            // A packet must not overtake those that wait.
            Some(_) if self.backlog.has_packets_for(group) => self.backlog.push(now, group, packet),
            Some(state) if state != TreeState::Grown => {
                self.backlog.push(now, group, packet).map(|()| self.await_tree(now, group, state, sink))
            }
            _ => {
                self.send(table, own, course(table, group, distribution), packet, batch, sink);
                Ok(())
            }
        }
    }

    /// Asks for a tree unless that has been heard, and plans to look again, since a request can be lost.
    fn await_tree(&mut self, now: Time, group: IpAddr, state: TreeState, sink: &mut impl Sink) {
        if state == TreeState::Unannounced {
            sink.report(Report::TreeNeeded(group));
        }
        self.deadline = self.deadline.min(now + REQUEST_INTERVAL);
    }

    fn send(
        &mut self,
        table: &Table,
        own: &Participation,
        course: Course,
        packet: &[u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        if let Some(stream) = own.streams.get(&course.stream.group) {
            stream.in_use.store(true, Relaxed);
            // Its listeners may be out of reach.
            if table.multicast.children_of(course.stream).is_empty() {
                return self.counters.count(DropReason::NoRoute);
            }
        }
        own.signer.sign(packet, course.first_relays, &mut self.payload, &mut self.scratch);
        self.fanout.send(table, course, &mut self.payload, batch, sink);
    }
}

fn course(table: &Table, group: IpAddr, distribution: Distribution) -> Course {
    let own = table.book.own.id;
    let mprs = table.multicast.neighbors.iter().filter(|(_, neighbor)| neighbor.is_mpr).map(|(&id, _)| id);
    let first_relays = match distribution {
        Distribution::Flood => FirstRelays::of(mprs),
        Distribution::Tree => FirstRelays::NONE,
    };
    Course { stream: Stream { source: own, group }, distribution, sender: own, first_relays }
}

/// Returns how a packet of this host's spreads, if other members would accept it.
fn distribution_of(book: &AddressBook, header: &IpHeader, packet: &[u8]) -> Result<Distribution, DropReason> {
    let distribution =
        Distribution::of(header.destination, &book.own.claims.addresses).ok_or(DropReason::NotUnicast)?;
    // A gateway's host may route its LAN's multicast here. A broadcast from outside is refused (RFC 2644).
    let is_routed =
        header.destination.is_multicast() && book.serves(header.source) && !book.bridges(header.source);
    if !book.is_own(header.source) && !is_routed {
        return Err(DropReason::SpoofedSource);
    }
    if packet.len() > MTU { Err(DropReason::TooBig) } else { Ok(distribution) }
}
