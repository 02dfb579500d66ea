//! Keeps track of the inquiries that this node has started, until each is answered or times out.

use std::collections::BTreeMap;
use std::time::Duration;

use super::step::Step;
use super::wire::Message;
use crate::forward::Table;
use crate::time::{Time, TokenBucket};
use crate::trust::NodeId;

/// An inquiry waits this long for a route and keys, and then as long again for its answer.
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_PENDING: usize = 256;
/// Each step that a member asks for takes a route calculation. So a token bucket allows a burst of them, and
/// then one per spacing.
const STEP_BURST: u32 = 20;
const STEP_SPACING: Duration = Duration::from_millis(100);

/// The result of an inquiry.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// The round-trip time, which leaves out any wait for a route and keys.
    pub rtt: Duration,
    pub step: Option<Step>,
}

/// What the node must do to move an inquiry on.
pub enum Action {
    RequestRoute(NodeId),
    RequestKeys(NodeId),
    Send {
        to: NodeId,
        question: Message,
    },
    /// The node has asked itself, and must pass its own step toward `about` to [`Inquiries::handle_answer`].
    AnswerLocally {
        number: u32,
        about: NodeId,
    },
}

/// An inquiry that has no answer yet.
struct Pending {
    to: NodeId,
    about: Option<NodeId>,
    /// When the question was sent, or `None` while it waits for a route or keys.
    sent: Option<Time>,
    deadline: Time,
}

/// This node's unanswered inquiries, and the rate limit on those of other members.
pub struct Inquiries {
    pending: BTreeMap<u32, Pending>,
    last_number: u32,
    step_limit: TokenBucket,
}

impl Inquiries {
    pub fn new() -> Self {
        Self {
            pending: BTreeMap::new(),
            last_number: 0,
            step_limit: TokenBucket::new(STEP_SPACING, STEP_BURST),
        }
    }

    /// Starts an inquiry and returns its number, unless too many are under way.
    pub fn start(&mut self, now: Time, to: NodeId, about: Option<NodeId>) -> Option<u32> {
        if self.pending.len() >= MAX_PENDING {
            return None;
        }
        self.last_number = self.last_number.wrapping_add(1);
        self.pending.insert(self.last_number, Pending { to, about, sent: None, deadline: now + TIMEOUT });
        Some(self.last_number)
    }

    /// Returns the next action for each inquiry that has not been sent, given the paths in `table`.
    pub fn advance(&mut self, now: Time, own: NodeId, table: &Table) -> Vec<Action> {
        let mut actions = Vec::new();
        for (&number, inquiry) in &mut self.pending {
            if inquiry.sent.is_some() {
                continue;
            }
            let Pending { to, about, .. } = *inquiry;
            // To answer its own question, this node needs a path to the member that the question is about.
            let needed = if to == own { about.unwrap_or(to) } else { to };
            actions.push(match table.path(needed) {
                Err(_) => Action::RequestRoute(needed),
                Ok(_) if to == own => Action::AnswerLocally { number, about: needed },
                Ok(path) if path.end.is_none() => Action::RequestKeys(to),
                Ok(_) => {
                    inquiry.sent = Some(now);
                    inquiry.deadline = now + TIMEOUT;
                    Action::Send { to, question: Message::Question { number, about } }
                }
            });
        }
        actions
    }

    /// Ends the inquiry with this number, if it is pending and `from` is the member that was asked.
    pub fn handle_answer(
        &mut self,
        now: Time,
        from: NodeId,
        number: u32,
        step: Option<Step>,
    ) -> Option<Answer> {
        let inquiry = self.pending.get(&number).filter(|inquiry| inquiry.to == from)?;
        let rtt = inquiry.sent.map_or(Duration::ZERO, |sent| now - sent);
        self.pending.remove(&number);
        Some(Answer { rtt, step })
    }

    /// Ends the inquiries that have timed out, and returns their numbers.
    pub fn expire(&mut self, now: Time) -> Vec<u32> {
        self.pending.extract_if(.., |_, inquiry| inquiry.deadline <= now).map(|(number, _)| number).collect()
    }

    /// Returns when [`Self::expire`] is next due.
    pub fn poll_timeout(&self) -> Time {
        self.pending.values().map(|inquiry| inquiry.deadline).min().unwrap_or(Time::NEVER)
    }

    /// Returns whether the node may work out a step for another member now, and counts it if so.
    pub fn allow_step(&mut self, now: Time) -> bool {
        self.step_limit.allow(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, seconds};

    #[test]
    fn only_the_member_that_was_asked_can_answer_and_only_once() {
        let [asked, other] = [2, 3].map(|number| NodeId::from_address(host(number)).unwrap());
        let mut inquiries = Inquiries::new();
        let number = inquiries.start(seconds(0), asked, None).unwrap();
        assert!(inquiries.handle_answer(seconds(1), other, number, None).is_none());
        assert!(inquiries.handle_answer(seconds(1), asked, number, None).is_some());
        assert!(inquiries.handle_answer(seconds(1), asked, number, None).is_none());
    }

    #[test]
    fn inquiries_are_bounded_and_time_out() {
        let asked = NodeId::from_address(host(2)).unwrap();
        let mut inquiries = Inquiries::new();
        let numbers: Vec<_> = std::iter::from_fn(|| inquiries.start(seconds(0), asked, None)).collect();
        assert_eq!(numbers.len(), MAX_PENDING);
        assert_eq!(inquiries.poll_timeout(), seconds(2));
        assert_eq!(inquiries.expire(seconds(2)), numbers);
    }
}
