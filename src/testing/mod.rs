//! Helpers for the unit tests of every folder.

mod deadlines;
mod graph;
mod liar;
mod log_buffer;
mod network;
mod overload;
mod traffic;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};

pub use self::graph::distances;
pub use self::liar::{Liar, Lie};
pub use self::log_buffer::LogBuffer;
pub use self::network::{Conditions, Datagram, Machine, Network};
pub use self::overload::Overload;
pub use self::traffic::Traffic;
use crate::olsr::wire::{Kind, Message, Sequence, Validity};
use crate::time::Time;
use crate::trust::{Admission, Claims, Identity, NodeKey, Revocation, Secret};

/// The subnet of the test mesh, which has a prefix length of 16.
const MESH_SUBNET: Ipv4Addr = Ipv4Addr::new(10, 44, 0, 0);
const PROPTEST_SEED: u64 = 3626;
const PACKET_TTL: u8 = 64;
const SOURCE_PORT: u16 = 4000;
const DESTINATION_PORT: u16 = 5000;

/// Returns the path of a file of reference data, which lies beside the checkout.
///
/// A test that needs one is marked `#[ignore]`, so that it is not counted as passed where the folder is
/// absent. scripts/test runs it where the folder is there.
pub fn shared_path(name: &str) -> String {
    format!("{}/../shared/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// Reads the file at [`shared_path`].
pub fn shared_file(name: &str) -> String {
    std::fs::read_to_string(shared_path(name))
        .unwrap_or_else(|error| panic!("cannot read ../shared/{name}: {error}"))
}

/// Configures a property test to try the same `cases` inputs on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(PROPTEST_SEED), failure_persistence: None, ..Config::default() }
}

/// Returns the instant that is `count` seconds after the virtual clock starts.
pub fn seconds(count: u64) -> Time {
    Time::ZERO + Duration::from_secs(count)
}

/// Returns the IPv4 address of host `number` in the test mesh, such as 10.44.0.1 for 1.
pub fn host(number: usize) -> IpAddr {
    Ipv4Addr::from_bits(MESH_SUBNET.to_bits() + number as u32).into()
}

/// Returns a newly originated OLSR message that is valid for 6 s.
pub fn message(kind: Kind, originator: IpAddr, body: &[u8]) -> Message {
    Message {
        kind,
        validity: Validity::at_least(Duration::from_secs(6)),
        originator,
        ttl: u8::MAX,
        hops: 0,
        sequence: Sequence(1),
        body: body.into(),
    }
}

/// Returns the secret of the test mesh.
pub fn secret() -> Secret {
    Secret::from_random([1; 32])
}

/// Returns member `number` of the mesh of `secret`. Member 1 is n1, at `host(1)` and fd44::1.
pub fn identity(secret: &Secret, number: usize) -> Identity {
    let addresses = [format!("{}/16", host(number)), format!("fd44::{number:x}/64")];
    let claims = Claims::of_secret_holder(
        format!("n{number}").parse().unwrap(),
        addresses.iter().map(|address| address.parse().unwrap()).collect(),
    );
    let mut key = [0; 32];
    key[8..16].copy_from_slice(&(number as u64).to_be_bytes());
    secret.enroll(NodeKey::from_random(key), claims)
}

/// Returns the same member as [`identity`] does, as one that was invited.
pub fn invited(secret: &Secret, number: usize) -> Identity {
    let Identity { key, certificate, .. } = identity(secret, number);
    secret.enroll(key, Claims { admission: Admission::Invited(number as u64), ..certificate.claims.clone() })
}

/// Returns the revocation of member `number` of the test mesh.
pub fn revocation(number: usize) -> Revocation {
    let member = identity(&secret(), number).certificate;
    secret().revoke(member.key, member.name())
}

/// Builds a UDP packet with a correct checksum.
pub fn udp_packet(source: IpAddr, destination: IpAddr, payload: &[u8]) -> Vec<u8> {
    udp_packet_between((source, SOURCE_PORT).into(), (destination, DESTINATION_PORT).into(), payload)
}

/// Does the same with these ports.
pub fn udp_packet_between(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let builder = match (source.ip(), destination.ip()) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            etherparse::PacketBuilder::ipv4(source.octets(), destination.octets(), PACKET_TTL)
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            etherparse::PacketBuilder::ipv6(source.octets(), destination.octets(), PACKET_TTL)
        }
        _ => panic!("{source} and {destination} are of different families"),
    };
    let mut packet = Vec::new();
    builder.udp(source.port(), destination.port()).write(&mut packet, payload).unwrap();
    packet
}
