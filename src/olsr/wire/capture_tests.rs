//! Tests of the codec against packets that olsrd sent, and against damaged ones.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::hello::Entry;
use super::*;
use crate::testing;

/// Does what `decode` does, for a HELLO whose entries `listed` describes.
fn decode_hello<E: Entry>(
    family: Family,
    message: &Message,
    listed: impl Fn(&[E]) -> Value,
) -> (Value, Vec<Bytes>) {
    let hello = Hello::<E>::parse(family, &message.body).unwrap();
    let links = hello.blocks.iter().map(|block| {
        let size = 4 + block.addresses.len() * E::size(family);
        json!({"link_code": block.code.0, "size": size, "neighbors": listed(&block.addresses)})
    });
    let fields = json!({
        "htime": hello.interval.duration().as_secs_f64(), "htime_raw": hello.interval.0,
        "willingness": hello.willingness, "links": links.collect::<Value>(),
    });
    (fields, hello.emit(family, 1500))
}

/// Returns a body's fields in the captures' notation, and the body written back from those fields.
fn decode(family: Family, message: &Message) -> (Value, Vec<Bytes>) {
    let listed =
        |addresses: &[IpAddr]| addresses.iter().map(|address| json!({"addr": address})).collect::<Value>();
    let with_quality = |entries: &[LqEntry]| {
        entries
            .iter()
            .map(|entry| json!({"addr": entry.address, "lq": entry.quality.lq, "nlq": entry.quality.nlq}))
            .collect::<Value>()
    };
    match message.kind {
        Kind::HELLO => decode_hello(family, message, listed),
        Kind::LQ_HELLO => decode_hello(family, message, with_quality),
        Kind::LQ_TC => {
            let tc = LqTc::parse(family, &message.body).unwrap();
            let [lower, upper] = tc.borders;
            let neighbors = with_quality(&tc.entries);
            (
                json!({"ansn": tc.ansn.0, "lower_border": lower, "upper_border": upper, "neighbors": neighbors}),
                tc.emit(family, 1500),
            )
        }
        Kind::TC => {
            let list = LinkList::parse(family, Layout::Addresses, &message.body).unwrap();
            let tc = Tc { ansn: list.ansn, neighbors: list.addresses().collect() };
            (json!({"ansn": tc.ansn.0, "neighbors": listed(&tc.neighbors)}), tc.emit(family, 1500))
        }
        Kind::MID => {
            let mid = Mid::parse(family, &message.body).unwrap();
            (json!({"interfaces": mid.0}), mid.emit(family, 1500))
        }
        Kind::HNA => {
            let hna = Hna::parse(family, &message.body).unwrap();
            let networks = hna.0.iter().map(|entry| json!({"addr": entry.address, "netmask": entry.netmask}));
            (json!({"networks": networks.collect::<Value>()}), hna.emit(family, 1500))
        }
        other => panic!("{other:?} is not in the captures"),
    }
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn olsrd_captures_are_read_to_their_fields_and_written_back() {
    for (name, family, packets) in [
        ("rfc-ipv4", Family::V4, 192),
        ("rfc-ipv6", Family::V6, 193),
        ("lq-ipv4", Family::V4, 188),
        ("lq-ipv6", Family::V6, 188),
        ("lq-ipv4-fragmented", Family::V4, 20),
    ] {
        let lines = testing::shared_file(&format!("olsrd/captures/{name}.jsonl"));
        assert_eq!(lines.lines().count(), packets);
        for line in lines.lines() {
            let expected: Value = serde_json::from_str(line).unwrap();
            let bytes = data_encoding::HEXLOWER.decode(expected["hex"].as_str().unwrap().as_bytes()).unwrap();
            let mut packet = Packet::parse(family, &bytes).unwrap();
            assert_eq!(expected["packet_seq"], packet.sequence.0);
            assert_eq!(expected["messages"].as_array().unwrap().len(), packet.messages.len());
            for (index, message) in packet.messages.iter_mut().enumerate() {
                let (mut fields, bodies) = decode(family, message);
                let header = json!({
                    "type": message.kind.0, "vtime": message.validity.duration().as_secs_f64(),
                    "vtime_raw": message.validity.0, "size": message.size(), "originator": message.originator,
                    "ttl": message.ttl, "hops": message.hops, "seq": message.sequence.0,
                });
                fields.as_object_mut().unwrap().extend(header.as_object().unwrap().clone());
                assert_eq!(fields, expected["messages"][index], "{name} frame {}", expected["frame"]);
                message.body = bodies.concat().into();
            }
            assert_eq!(packet.emit(), bytes);
            assert_eq!(expected["packet_len"], bytes.len());
        }
    }
}

#[test]
fn packets_that_are_empty_cut_short_or_too_long_are_refused() {
    let packet = [0, 20, 0, 1, 1, 0x86, 0, 16, 10, 0, 0, 1, 1, 0, 0, 9, 0, 0, 5, 3];
    assert_eq!(Packet::parse(Family::V4, &packet).unwrap().emit(), packet);
    for length in 0..packet.len() {
        let mut cut = packet[..length].to_vec();
        assert!(Packet::parse(Family::V4, &cut).is_err());
        if let Some(declared) = cut.get_mut(1) {
            *declared = length as u8;
        }
        assert!(Packet::parse(Family::V4, &cut).is_err());
    }
    assert!(Packet::parse(Family::V4, &[&packet[..], &[0]].concat()).is_err());
}
