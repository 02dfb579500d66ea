//! What `tunhop ping` and `trace` ask of a member: whether it is there, and where it sends packets for another.
//! It goes in control frames, end to end, so it needs no TUN and passes every firewall.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Event, Node};
use crate::cursor::{Cursor, Malformed};
use crate::time::{Time, TokenBucket};
use crate::trust::NodeId;

/// For keys and a route, and then again for the answer.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_PENDING: usize = 256;
/// Each step that is asked for takes a route calculation: a burst, then one per spacing.
const STEP_BURST: u32 = 20;
const STEP_SPACING: Duration = Duration::from_millis(100);
const QUESTION: u8 = 0;
const ANSWER: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The best route, beside the next best by another neighbour if there is one.
    Best(Option<(NodeId, u64)>),
    /// A direct path that only its two ends use.
    Shortcut,
    WithinCluster,
    TowardHead(NodeId),
    OnDemand,
}

/// Where one node sends packets for a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub next: NodeId,
    pub is_tcp: bool,
    /// Of the rest of the way.
    pub hops: u16,
    pub cost: u64,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub rtt: Duration,
    pub step: Option<Step>,
}

struct Pending {
    to: NodeId,
    about: Option<NodeId>,
    sent: Option<Time>,
    deadline: Time,
}

pub struct Inquiries {
    pending: BTreeMap<u32, Pending>,
    last_number: u32,
    steps: TokenBucket,
}

impl Inquiries {
    pub fn new() -> Self {
        Self { pending: BTreeMap::new(), last_number: 0, steps: TokenBucket::new(STEP_SPACING, STEP_BURST) }
    }

    pub fn deadline(&self) -> Time {
        self.pending.values().map(|pending| pending.deadline).min().unwrap_or(Time::NEVER)
    }
}

fn id(input: &mut Cursor) -> Result<NodeId, Malformed> {
    input.array::<4>().map(|octets| NodeId(octets.into()))
}

impl Step {
    fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        let (next, is_tcp, hops, cost) = (id(input)?, input.u8()? & 1 != 0, input.u16()?, input.u64()?);
        let reason = match input.u8()? {
            0 => Reason::Best(input.counted(1, |input| Ok((id(input)?, input.u64()?)))?.pop()),
            1 => Reason::Shortcut,
            2 => Reason::WithinCluster,
            3 => Reason::TowardHead(id(input)?),
            4 => Reason::OnDemand,
            _ => return Err(Malformed),
        };
        Ok(Self { next, is_tcp, hops, cost, reason })
    }

    fn emit(&self) -> Vec<u8> {
        let reason = match self.reason {
            Reason::Best(None) => vec![0, 0],
            Reason::Best(Some((other, cost))) => {
                [&[0, 1][..], &other.0.octets(), &cost.to_be_bytes()].concat()
            }
            Reason::Shortcut => vec![1],
            Reason::WithinCluster => vec![2],
            Reason::TowardHead(head) => [&[3][..], &head.0.octets()].concat(),
            Reason::OnDemand => vec![4],
        };
        [
            &self.next.0.octets()[..],
            &[self.is_tcp.into()],
            &self.hops.to_be_bytes(),
            &self.cost.to_be_bytes(),
            &reason,
        ]
        .concat()
    }
}

impl Node {
    /// Asks `to` for an answer, with its step toward `about`. An `Event::Answer` under the number that this
    /// returns always follows. There is none if too many are under way.
    pub fn inquire(&mut self, now: Time, to: NodeId, about: Option<NodeId>) -> Option<u32> {
        let inquiries =
            Some(&mut self.inquiries).filter(|inquiries| inquiries.pending.len() < MAX_PENDING)?;
        inquiries.last_number = inquiries.last_number.wrapping_add(1);
        let number = inquiries.last_number;
        inquiries.pending.insert(number, Pending { to, about, sent: None, deadline: now + PATIENCE });
        if to == self.own().id && about.is_none_or(|about| about == to) {
            self.conclude(now, number, to, None);
        }
        self.settle(now);
        Some(number)
    }

    /// Sends what can be sent by now, and gives up what is overdue.
    pub(super) fn pursue_inquiries(&mut self, now: Time) {
        let overdue = self.inquiries.pending.extract_if(.., |_, pending| pending.deadline <= now);
        self.events.extend(overdue.map(|(number, _)| Event::Answer(number, None)));
        let unsent = self.inquiries.pending.iter().filter(|(_, pending)| pending.sent.is_none());
        for (number, to, about) in unsent.map(|(&number, it)| (number, it.to, it.about)).collect::<Vec<_>>() {
            // This node answers for itself once it has a step to tell of.
            let (is_own, target) = (to == self.own().id, about.filter(|_| to == self.own().id).unwrap_or(to));
            match self.table.path(target).map(|path| path.end.is_some()) {
                Err(_) => self.router.request_route(target.address()),
                Ok(_) if is_own => self.conclude(now, number, to, self.step_toward(target)),
                Ok(false) => self.overlay.request_keys(now, to),
                Ok(true) => {
                    let about: Vec<_> = about.iter().flat_map(|about| about.0.octets()).collect();
                    let question =
                        [&[QUESTION][..], &number.to_be_bytes(), &[(about.len() / 4) as u8], &about].concat();
                    self.overlay.send_inquiry(to, &question);
                    self.inquiries
                        .pending
                        .entry(number)
                        .and_modify(|it| (it.sent, it.deadline) = (Some(now), now + PATIENCE));
                }
            }
        }
    }

    pub(super) fn handle_inquiry(
        &mut self,
        now: Time,
        from: NodeId,
        payload: &[u8],
    ) -> Result<(), Malformed> {
        let input = &mut Cursor(payload);
        let (kind, number) = (input.u8()?, input.u32()?);
        if kind == ANSWER {
            self.conclude(now, number, from, input.counted(1, Step::parse)?.pop());
        } else if kind == QUESTION {
            let about = input.counted(1, id)?.pop();
            if about.is_some() && !self.inquiries.steps.allow(now) {
                return Ok(());
            }
            let step = about.and_then(|about| self.step_toward(about));
            about.inspect(|about| self.router.request_route(about.address()));
            let start = [&[ANSWER][..], &number.to_be_bytes(), &[step.is_some().into()]].concat();
            self.overlay
                .send_inquiry(from, &[start, step.map(|step| step.emit()).unwrap_or_default()].concat());
        }
        Ok(())
    }

    fn conclude(&mut self, now: Time, number: u32, from: NodeId, step: Option<Step>) {
        if let Some((_, pending)) =
            self.inquiries.pending.extract_if(number..=number, |_, it| it.to == from).next()
        {
            self.events.push_back(Event::Answer(
                number,
                Some(Answer { rtt: now - pending.sent.unwrap_or(now), step }),
            ));
        }
    }

    fn step_toward(&self, destination: NodeId) -> Option<Step> {
        let (path, address) = (self.table.path(destination).ok()?, destination.address());
        let (next, shortcut) = (path.hop.terms.peer.id, self.shortcut_cost(destination));
        let reason = if shortcut.is_some() {
            Reason::Shortcut
        } else if let Some(others) = self.router.routes_avoiding(next.address()) {
            Reason::Best(
                others
                    .hosts
                    .get(&address)
                    .and_then(|it| Some((NodeId::from_address(it.link.remote)?, it.cost))),
            )
        } else if self.router.is_reactive() {
            Reason::OnDemand
        } else {
            self.router
                .foreign_head_of(address)
                .and_then(NodeId::from_address)
                .map_or(Reason::WithinCluster, Reason::TowardHead)
        };
        let cost = shortcut.or(self.routes.hosts.get(&address).map(|route| route.cost))?;
        Some(Step { next, is_tcp: path.endpoint.is_tcp, hops: path.hops, cost, reason })
    }
}
