//! Helpers for the unit tests of every folder.

mod graph;
mod network;

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};

pub use self::graph::distances;
pub use self::network::{Conditions, Datagram, Machine, Network};
use crate::olsr::wire::{Kind, Message, Packet, Validity};
use crate::time::Time;
use crate::trust::{Claims, Identity, NodeKey, Secret};

/// Reads reference data from beside the checkout. A test that calls this is marked `#[ignore]`, so that
/// it is not counted as passed where the folder is absent. scripts/test runs it where the folder is there.
pub fn shared_file(name: &str) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(name);
    std::fs::read_to_string(path).unwrap_or_else(|error| panic!("cannot read ../shared/{name}: {error}"))
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(3626), failure_persistence: None, ..Config::default() }
}

pub fn seconds(count: u64) -> Time {
    Time::ZERO + Duration::from_secs(count)
}

pub fn host(number: usize) -> IpAddr {
    Ipv4Addr::from_bits(0x0a2c_0000 + number as u32).into()
}

/// A message that is valid for 6 s.
pub fn message(kind: Kind, originator: IpAddr, body: &[u8]) -> Message {
    let template =
        Packet::parse(crate::olsr::wire::Family::V4, &[0, 16, 0, 0, 0, 0, 0, 12, 0, 0, 0, 0, 255, 0, 0, 1]);
    let validity = Validity::at_least(Duration::from_secs(6));
    Message { kind, validity, originator, body: body.into(), ..template.unwrap().messages.remove(0) }
}

pub fn secret() -> Secret {
    Secret::from_random([1; 32])
}

/// Member `number` of the mesh of `secret`, at `host(number)` and fd44::`number`.
pub fn identity(secret: &Secret, number: usize) -> Identity {
    let addresses = [format!("{}/16", host(number)), format!("fd44::{number:x}/64")];
    let claims = Claims::of_secret_holder(
        format!("n{number}").parse().unwrap(),
        addresses.iter().map(|address| address.parse().unwrap()).collect(),
    );
    let mut key = [0; 32];
    key[8..16].copy_from_slice(&number.to_be_bytes());
    secret.enroll(NodeKey::from_random(key), claims)
}

/// A UDP packet with a right checksum.
pub fn udp_packet(source: IpAddr, destination: IpAddr, payload: &[u8]) -> Vec<u8> {
    let builder = match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            etherparse::PacketBuilder::ipv4(source.octets(), destination.octets(), 64)
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            etherparse::PacketBuilder::ipv6(source.octets(), destination.octets(), 64)
        }
        _ => panic!("mixed families"),
    };
    let mut packet = Vec::new();
    builder.udp(4000, 5000).write(&mut packet, payload).unwrap();
    packet
}
