//! What waits to be sent to one neighbour, or to all at once on a shared medium.

use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeBounds;

use super::archive::Archive;
use super::feed::{Feed, Position, Posting};
use super::window::Window;
use crate::olsr::wire::{Kind, Stamped, Topic};
use crate::time::Time;

/// No more messages than this wait outside the feed and the archive. The longest summary has half as many.
const MAX_QUEUED: usize = 4096;

/// A bulletin that a neighbour has asked for. Node infos sort first, because nothing else can
/// be verified without them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Request {
    NodeInfo(Topic),
    Other(Topic),
}

impl Request {
    fn new(topic: Topic) -> Self {
        if topic.kind == Kind::NODE_INFO { Self::NodeInfo(topic) } else { Self::Other(topic) }
    }

    fn topic(self) -> Topic {
        let (Self::NodeInfo(topic) | Self::Other(topic)) = self;
        topic
    }
}

pub struct Lane {
    pub window: Window,
    /// The lane has passed the feed's postings before this, or is `None` if it does not follow the feed.
    position: Option<Position>,
    /// Our summaries, and the remaining parts of the bulletin that is being handed over.
    queue: VecDeque<Stamped>,
    /// These are read from the archive only when their turn comes, so that none is out of date.
    requests: BTreeSet<Request>,
    /// News and requests take turns, so that neither can starve the other.
    is_turn_of_news: bool,
    /// Whether our digest is to follow all that waits. Any sooner it would show a difference
    /// that needs no repair.
    pub owes_digest: bool,
}

impl Lane {
    pub fn new(now: Time, position: Option<Position>) -> Self {
        Self {
            window: Window::new(now),
            position,
            queue: VecDeque::new(),
            requests: BTreeSet::new(),
            is_turn_of_news: true,
            owes_digest: false,
        }
    }

    pub fn position(&self) -> Option<Position> {
        self.position
    }

    pub fn has_backlog(&self, feed: &Feed) -> bool {
        let has_news = self.position.is_some_and(|position| position < feed.released());
        has_news || !self.queue.is_empty() || !self.requests.is_empty()
    }

    pub fn enqueue(&mut self, items: impl IntoIterator<Item = Stamped>) {
        self.queue.extend(items.into_iter().take(MAX_QUEUED.saturating_sub(self.queue.len())));
    }

    /// Queues a summary in the place of any that still waits.
    pub fn replace_summary(&mut self, items: Vec<Stamped>) {
        self.queue.retain(|item| item.message.kind != Kind::SUMMARY);
        self.enqueue(items);
    }

    pub fn request(&mut self, topics: impl IntoIterator<Item = Topic>) {
        self.requests.extend(topics.into_iter().map(Request::new));
    }

    pub fn cancel_requests(&mut self, range: impl RangeBounds<Topic>) {
        self.requests.retain(|request| !range.contains(&request.topic()));
    }

    /// Passes the postings that the other end does not need, up to the first that it does.
    pub fn skip_needless(&mut self, feed: &Feed, is_needed: impl Fn(&Posting) -> bool) {
        if let Some(position) = &mut self.position {
            let first_needed = feed.since(*position).find(|(_, posting)| is_needed(posting));
            *position = first_needed.map_or(feed.released(), |(position, _)| position);
        }
    }

    /// Returns the next message. [`Self::skip_needless`] must have been called since the last.
    pub fn pop(&mut self, now: Time, feed: &Feed, archive: &Archive) -> Option<Stamped> {
        self.is_turn_of_news = !self.is_turn_of_news;
        if self.is_turn_of_news {
            self.pop_news(feed).or_else(|| self.pop_requested(now, archive))
        } else {
            self.pop_requested(now, archive).or_else(|| self.pop_news(feed))
        }
    }

    fn pop_news(&mut self, feed: &Feed) -> Option<Stamped> {
        let (position, posting) = feed.since(self.position?).next()?;
        self.position = Some(position + 1);
        // The flood meets a request for the same bulletin, if that has only this part.
        if posting.item.stamp.is_some_and(|stamp| stamp.parts <= 1) {
            self.requests.remove(&Request::new(Topic::of(&posting.item.message)));
        }
        Some(posting.item.clone())
    }

    fn pop_requested(&mut self, now: Time, archive: &Archive) -> Option<Stamped> {
        while self.queue.is_empty() {
            let topic = self.requests.pop_first()?.topic();
            self.queue
                .extend(archive.get(topic).into_iter().flat_map(|edition| edition.hand_over(now, topic)));
        }
        self.queue.pop_front()
    }
}
