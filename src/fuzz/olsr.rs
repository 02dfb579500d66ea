//! The `olsr` target, which feeds packets to one router.
//!
//! The input's first byte picks a [`Variant`]. Each step after it is a packet. The lowest bit of the step's
//! code picks one of two neighbours as the sender, and the other bits say how much time passes first.

use std::net::IpAddr;
use std::time::Duration;

use super::members::{ipv4, ipv6};
use super::steps::{self, Step};
use crate::olsr::wire::{Family, Packet};
use crate::olsr::{Dialect, Mode, Router, Settings};
use crate::plain;
use crate::time::Time;

/// There are the overlay's modes, and the two dialects of plain OLSR.
const PROTOCOLS: u8 = Mode::ALL.len() as u8 + 2;
const FAMILIES: u8 = 2;
/// An OLSR packet starts with its length, in this many bytes (RFC 3626 section 3.3).
const LENGTH_SIZE: usize = 2;
/// The seeds record this many ticks of a chain of routers.
const SEED_TICKS: u32 = 30;
const SEED_TICK: Duration = Duration::from_millis(400);
/// The code for a packet from the first neighbour, after one `SEED_TICK`.
const SEED_CODE: u8 = 20;

/// An address family, in the lowest bit, and a mode or dialect, in the others.
#[derive(Clone, Copy)]
pub struct Variant(pub u8);

impl Variant {
    /// Returns the index of a mode in `Mode::ALL`, or a higher number for a dialect of plain OLSR.
    pub fn protocol(self) -> u8 {
        self.0 / FAMILIES % PROTOCOLS
    }

    fn address(self, number: u8) -> IpAddr {
        if self.0.is_multiple_of(FAMILIES) { ipv4(number).into() } else { ipv6(number).into() }
    }

    fn settings(self) -> Settings {
        let protocol = usize::from(self.protocol());
        if let Some(&(_, mode)) = Mode::ALL.get(protocol) {
            Settings { mode, cluster_radius: 1, ..Settings::default() }
        } else if protocol == Mode::ALL.len() {
            let with_hysteresis = Settings { hysteresis: Some(Default::default()), ..Settings::default() };
            plain::routing(&with_hysteresis, Dialect::Rfc)
        } else {
            plain::routing(&Settings::default(), Dialect::Lq)
        }
    }

    fn router(self, number: u8) -> Router {
        Router::new(Time::ZERO, self.address(number), &[], self.settings(), number.into())
    }
}

pub fn run(input: &[u8]) {
    let Some((&variant, input)) = input.split_first() else { return };
    let variant = Variant(variant);
    let own = variant.address(1);
    let family = Family::of(own);
    let mut router = variant.router(1);
    let mut now = Time::ZERO;
    for Step { code, bytes } in steps::parse(input) {
        let packet = with_correct_length(bytes);
        if let Ok(parsed) = Packet::parse(family, &packet) {
            assert_eq!(parsed.emit(), packet);
        }
        let sender = variant.address(2 + (code & 1));
        // Squaring spreads the waits from milliseconds to about a minute.
        now = now + Duration::from_millis(u64::from(code >> 1).pow(2) * 4);
        router.handle_packet(now, own, sender, &packet).ok();
        router.handle_timeout(now);
        while let Some(sent) = router.poll_transmit() {
            assert!(Packet::parse(family, &sent.envelope.emit()).is_ok());
        }
    }
    let routes = router.routes();
    assert!(!routes.hosts.contains_key(&own));
    // These queries must not panic either.
    router.gateways(&routes);
    router.bridges(&routes);
    router.known_links();
}

/// Corrects a packet's length field, which a mutation would seldom get right.
fn with_correct_length(packet: &[u8]) -> Vec<u8> {
    [&(packet.len() as u16).to_be_bytes(), packet.get(LENGTH_SIZE..).unwrap_or_default()].concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    (0..PROTOCOLS * FAMILIES).map(|variant| seed(Variant(variant))).collect()
}

/// Runs a chain of four routers, and records what the first hears from the second.
fn seed(variant: Variant) -> Vec<u8> {
    let numbers = [1, 2, 3, 4];
    let addresses = numbers.map(|number| variant.address(number));
    let mut chain = numbers.map(|number| variant.router(number));
    let networks = ["192.0.2.0/24", "2001:db8::/32"].map(|text| text.parse().expect("the prefix is valid"));
    chain[3].set_networks(Time::ZERO, &networks);
    chain[2].set_bridged(Time::ZERO, &networks);
    chain[1].set_node_info(Time::ZERO, vec![1; 8]);

    let mut seed = vec![variant.0];
    for tick in 0..SEED_TICKS {
        let now = Time::ZERO + SEED_TICK * tick;
        for sender in 0..chain.len() {
            let opposite = addresses[chain.len() - 1 - sender];
            chain[sender].request_route(opposite);
            chain[sender].handle_timeout(now);
            while let Some(sent) = chain[sender].poll_transmit() {
                if sender == 1 {
                    seed.extend(steps::emit(SEED_CODE, &sent.envelope.emit()));
                }
                for neighbor in (0..chain.len()).filter(|other| other.abs_diff(sender) == 1) {
                    chain[neighbor]
                        .handle_packet(now, addresses[neighbor], addresses[sender], &sent.envelope.emit())
                        .ok();
                }
            }
        }
    }
    seed
}
