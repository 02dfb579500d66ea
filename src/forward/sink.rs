//! The outputs of the packet path: datagrams for the mesh, packets for the host, and reports for the control
//! plane.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;

use super::{Class, FlowBucket, Label};
use crate::overlay::{DropReason, Endpoint, SendError, Session, Via};
use crate::packet::Offload;
use crate::time::Time;
use crate::trust::NodeId;

/// Where a forwarder's results go.
pub trait Sink {
    /// Sends each run of `buffer` as datagrams.
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]);
    /// Returns how a datagram of `flow` would wait for `endpoint`, or why it is not worth sealing.
    fn classify(&self, _endpoint: &Endpoint, _flow: FlowBucket) -> Result<Class, DropReason> {
        Ok(Class::Unsorted)
    }
    /// Gives a packet to this host.
    fn deliver(&mut self, offload: Offload, packet: &[u8]);
    /// Gives a finished packet to this host that is for several, and so for no gateway or
    /// socket of the node's.
    fn deliver_multicast(&mut self, packet: &[u8]) {
        self.deliver(Offload::None, packet);
    }
    /// Hands a report to the control plane.
    fn report(&mut self, report: Report);
}

/// Adjacent datagrams to one endpoint, which can leave in one UDP GSO send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub endpoint: Endpoint,
    pub label: Label,
    /// Where the datagrams are in their buffer.
    pub bytes: Range<usize>,
    /// The length of each datagram but the last, which may be shorter.
    pub stride: usize,
}

impl Run {
    pub fn datagrams(&self) -> usize {
        self.bytes.len().div_ceil(self.stride)
    }

    /// Cuts the run into runs of at most `limit` bytes, or of one datagram where that is longer.
    pub fn split(&self, limit: usize) -> impl Iterator<Item = Self> + use<> {
        let step = (limit / self.stride).max(1) * self.stride;
        let whole = self.clone();
        let starts = self.bytes.clone().step_by(step);
        starts.map(move |start| Self { bytes: start..whole.bytes.end.min(start + step), ..whole })
    }
}

/// What the packet path hands to the control plane.
pub enum Report {
    /// A handshake frame has passed the gate.
    Handshake { via: Via, frame: Vec<u8> },
    /// A control frame, which reached this host at `arrived`, has been opened with `session`.
    Control { session: Arc<Session>, via: Via, payload: Vec<u8>, arrived: Time },
    /// There is a path to this member, but no session that works.
    KeysNeeded(NodeId),
    /// Packets wait for a route to this member.
    RouteNeeded(NodeId),
    /// Packets of this host wait for a tree to the listeners of this group.
    TreeNeeded(IpAddr),
    /// The host has said by IGMP or MLD that it has joined or left a group.
    GroupsChanged,
    /// The first data in a while has gone to or through this member.
    Traffic(NodeId),
    /// ICMP says that a datagram did not reach this address.
    Unreachable(SocketAddr, SendError),
}

/// Marks `session` as carrying data, and tells the control plane if it was idle.
#[inline]
pub fn mark_sending(session: &Session, sink: &mut impl Sink) {
    if session.mark_sending() {
        sink.report(Report::Traffic(session.terms.peer.id));
    }
}
