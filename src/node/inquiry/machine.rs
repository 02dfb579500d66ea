//! The state machine that sends this node's inquiries, and answers those of other members.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::step::Step;
use super::wire::Message;
use crate::cursor::Malformed;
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

/// Identifies a question that waits for this node's step.
#[derive(Clone, Copy)]
pub enum Question {
    /// This node has asked itself, for the first step of a trace.
    Own { number: u32 },
    /// Another member has asked.
    Remote { from: NodeId, number: u32 },
}

/// What the node must do for [`Inquiries`].
pub enum Action {
    /// Asks OLSR for a route, in case routes are found on demand.
    RequestRoute(NodeId),
    /// Starts a handshake with a member.
    RequestKeys(NodeId),
    /// Sends a message to a member, end to end.
    Send { to: NodeId, message: Message },
    /// Works out this node's step toward `about`, and passes it to [`Inquiries::handle_step`].
    FindStep { question: Question, about: NodeId },
    /// Reports the end of an inquiry. The answer is `None` if it timed out.
    Finish { number: u32, answer: Option<Answer> },
}

/// An inquiry of this node's that has no answer yet.
struct Pending {
    to: NodeId,
    about: Option<NodeId>,
    /// When the question was sent, or `None` while it waits for a route or keys.
    sent: Option<Time>,
    deadline: Time,
}

/// Both ends of the inquiry protocol. Any input may lead to actions, which [`Self::poll_action`] returns.
pub struct Inquiries {
    own: NodeId,
    pending: BTreeMap<u32, Pending>,
    last_number: u32,
    step_limit: TokenBucket,
    actions: VecDeque<Action>,
}

impl Inquiries {
    pub fn new(own: NodeId) -> Self {
        Self {
            own,
            pending: BTreeMap::new(),
            last_number: 0,
            step_limit: TokenBucket::new(STEP_SPACING, STEP_BURST),
            actions: VecDeque::new(),
        }
    }

    /// Starts an inquiry and returns its number, unless too many are under way.
    pub fn start(&mut self, now: Time, to: NodeId, about: Option<NodeId>) -> Option<u32> {
        if self.pending.len() >= MAX_PENDING {
            return None;
        }
        self.last_number = self.last_number.wrapping_add(1);
        let number = self.last_number;
        self.pending.insert(number, Pending { to, about, sent: None, deadline: now + TIMEOUT });
        // This node needs no route to answer about itself.
        if to == self.own && about.is_none_or(|about| about == to) {
            self.handle_answer(now, self.own, number, None);
        }
        Some(number)
    }

    /// Gives up the inquiries that are overdue, and moves each unsent one on as far as `table` allows.
    pub fn advance(&mut self, now: Time, table: &Table) {
        if self.pending.is_empty() {
            return;
        }
        for (number, _) in self.pending.extract_if(.., |_, inquiry| inquiry.deadline <= now) {
            self.actions.push_back(Action::Finish { number, answer: None });
        }
        for (&number, inquiry) in self.pending.iter_mut().filter(|(_, inquiry)| inquiry.sent.is_none()) {
            let Pending { to, about, .. } = *inquiry;
            // To answer its own question, this node needs a path to the member that the question is about.
            let needed = if to == self.own { about.unwrap_or(to) } else { to };
            self.actions.push_back(match table.path(needed) {
                Err(_) => Action::RequestRoute(needed),
                Ok(_) if to == self.own => {
                    Action::FindStep { question: Question::Own { number }, about: needed }
                }
                Ok(path) if path.end_to_end.is_none() => Action::RequestKeys(to),
                Ok(_) => {
                    inquiry.sent = Some(now);
                    inquiry.deadline = now + TIMEOUT;
                    Action::Send { to, message: Message::Question { number, about } }
                }
            });
        }
    }

    /// Gives up every inquiry that is under way, and returns their numbers.
    pub fn abandon(&mut self) -> impl Iterator<Item = u32> + use<> {
        std::mem::take(&mut self.pending).into_keys()
    }

    /// Handles a question or an answer from another member.
    pub fn handle_message(&mut self, now: Time, from: NodeId, payload: &[u8]) -> Result<(), Malformed> {
        match Message::parse(payload)? {
            Some(Message::Question { number, about }) => self.handle_question(now, from, number, about),
            Some(Message::Answer { number, step }) => self.handle_answer(now, from, number, step),
            None => {}
        }
        Ok(())
    }

    /// Answers a question with the step that [`Action::FindStep`] asked for.
    pub fn handle_step(&mut self, now: Time, question: Question, step: Option<Step>) {
        match question {
            Question::Own { number } => self.handle_answer(now, self.own, number, step),
            Question::Remote { from, number } => self.send_answer(from, number, step),
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Returns when the first pending inquiry times out, which calls for an [`Self::advance`].
    pub fn poll_timeout(&self) -> Time {
        self.pending.values().map(|inquiry| inquiry.deadline).min().unwrap_or(Time::NEVER)
    }

    fn handle_question(&mut self, now: Time, from: NodeId, number: u32, about: Option<NodeId>) {
        let Some(about) = about else {
            self.send_answer(from, number, None);
            return;
        };
        if self.step_limit.allow(now) {
            self.actions.push_back(Action::FindStep { question: Question::Remote { from, number }, about });
            // If there is no route yet, there may be one by the time that the member asks again.
            self.actions.push_back(Action::RequestRoute(about));
        }
    }

    fn send_answer(&mut self, to: NodeId, number: u32, step: Option<Step>) {
        self.actions.push_back(Action::Send { to, message: Message::Answer { number, step } });
    }

    /// Ends the inquiry with this number, if it is pending and `from` is the member that was asked.
    fn handle_answer(&mut self, now: Time, from: NodeId, number: u32, step: Option<Step>) {
        let Some(inquiry) = self.pending.get(&number).filter(|inquiry| inquiry.to == from) else { return };
        let rtt = inquiry.sent.map_or(Duration::ZERO, |sent| now - sent);
        self.pending.remove(&number);
        self.actions.push_back(Action::Finish { number, answer: Some(Answer { rtt, step }) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, identity, seconds, secret};

    fn id(number: usize) -> NodeId {
        NodeId::from_address(host(number)).unwrap()
    }

    #[test]
    fn only_the_member_that_was_asked_can_answer_and_only_once() {
        let mut inquiries = Inquiries::new(id(1));
        let number = inquiries.start(seconds(0), id(2), None).unwrap();
        let mut is_finished_by = |from| {
            let answer = Message::Answer { number, step: None }.emit();
            inquiries.handle_message(seconds(1), from, &answer).unwrap();
            matches!(inquiries.poll_action(), Some(Action::Finish { .. }))
        };
        assert!(!is_finished_by(id(3)));
        assert!(is_finished_by(id(2)));
        assert!(!is_finished_by(id(2)));
    }

    #[test]
    fn inquiries_are_bounded_and_time_out() {
        let mut inquiries = Inquiries::new(id(1));
        assert_eq!(std::iter::from_fn(|| inquiries.start(seconds(0), id(2), None)).count(), MAX_PENDING);
        assert_eq!(inquiries.poll_timeout(), seconds(2));
        inquiries.advance(seconds(2), &Table::empty(identity(&secret(), 1).certificate));
        for _ in 0..MAX_PENDING {
            assert!(matches!(inquiries.poll_action(), Some(Action::Finish { answer: None, .. })));
        }
        assert!(inquiries.poll_action().is_none());
    }

    #[test]
    fn questions_about_a_destination_are_rate_limited() {
        let mut inquiries = Inquiries::new(id(1));
        let question = Message::Question { number: 7, about: Some(id(3)) }.emit();
        for _ in 0..100 {
            inquiries.handle_message(seconds(10), id(2), &question).unwrap();
        }
        let actions = std::iter::from_fn(|| inquiries.poll_action());
        let steps = actions.filter(|action| matches!(action, Action::FindStep { .. })).count();
        assert_eq!(steps, STEP_BURST as usize);
    }
}
