//! The movement and the packets of a radio scenario, for another simulator to replay.

use serde::Serialize;

use super::radio::Channel;
use super::scenario::{MediumKind, Scenario, Transport};
use super::seeds::Seeds;
use super::traffic::Traffic;
use crate::time::Time;

/// The field names are the JSON of `tunhop sim run --trace`, which docs/simulator.md describes.
#[derive(Serialize)]
pub struct Trace {
    mode: &'static str,
    duration_s: f64,
    warm_up_s: f64,
    range: f64,
    carrier_sense_range: f64,
    bit_rate: u64,
    retries: u32,
    hello_interval_s: f64,
    tc_interval_s: f64,
    packet_size: usize,
    /// Each node's waypoints, as a time, x and y. It goes straight from one to the next.
    waypoints: Vec<Vec<[f64; 3]>>,
    /// Each packet, as its time, its source and its destination.
    packets: Vec<(f64, usize, usize)>,
}

fn seconds(time: Time) -> f64 {
    (time - Time::ZERO).as_secs_f64()
}

impl Trace {
    /// Returns what a run with this seed would meet, or `None` unless it has UDP flows on a radio.
    pub fn of(scenario: &Scenario, seed: u64) -> Option<Self> {
        let (MediumKind::Radio(radio), Transport::Udp) = (&scenario.medium, scenario.flows.transport) else {
            return None;
        };
        let seeds = Seeds::new(seed);
        let walkers = Channel::new(scenario.nodes, radio.clone(), seeds.medium).into_walkers();
        let walks = walkers.into_iter().map(|walker| {
            let waypoints = walker.waypoints(Time::ZERO + scenario.duration, radio.area, &radio.movement);
            waypoints.into_iter().map(|(time, [x, y])| [seconds(time), x, y]).collect()
        });
        let mut traffic = Traffic::new(scenario, seeds.traffic);
        let packets = std::iter::from_fn(|| {
            let time = Some(traffic.poll_timeout()).filter(|&time| time != Time::NEVER)?;
            traffic.poll_packet(time).map(|pair| (seconds(time), pair.source, pair.destination))
        });
        Some(Self {
            mode: scenario.mode_name(),
            duration_s: scenario.duration.as_secs_f64(),
            warm_up_s: scenario.warm_up.as_secs_f64(),
            range: radio.range,
            carrier_sense_range: radio.carrier_sense_range,
            bit_rate: radio.bit_rate,
            retries: radio.retries,
            hello_interval_s: scenario.routing.hello.interval.as_secs_f64(),
            tc_interval_s: scenario.routing.tc.interval.as_secs_f64(),
            packet_size: scenario.flows.size,
            waypoints: walks.collect(),
            packets: packets.collect(),
        })
    }
}
