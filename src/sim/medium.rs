//! What carries frames from one node to others.

use super::graph::Graph;
use super::traffic::Data;
use crate::olsr::wire::Packet;
use crate::time::Time;

pub enum Payload {
    /// Parsed from what was sent, once for all who hear it.
    Control(Packet),
    Data(Data),
}

pub struct Frame {
    pub from: usize,
    /// `None` broadcasts.
    pub to: Option<usize>,
    /// Of the UDP payload.
    pub size: usize,
    pub payload: Payload,
}

pub trait Medium {
    /// Gives the frame back if its sender's queue is full.
    fn send(&mut self, now: Time, frame: Frame) -> Result<(), Frame>;

    fn deadline(&self) -> Time;

    /// Handles what is due. If that ends a frame's journey, returns it and puts who got it in `hearers`.
    fn step(&mut self, now: Time, hearers: &mut Vec<usize>) -> Option<Frame>;

    fn graph(&mut self, now: Time) -> &Graph;

    /// Takes back the data that `from` has queued for `to`, if a sender learns that a unicast failed.
    fn recall(&mut self, from: usize, to: usize) -> Option<Vec<Data>>;
}
