//! The rtnetlink messages that we send and read.
//!
//! The netlink crate's own list has every kind of link and of traffic control, which would be a twentieth of
//! a router's binary.

use libc::{
    RTM_DELADDR, RTM_DELROUTE, RTM_DELRULE, RTM_GETADDR, RTM_GETLINK, RTM_GETROUTE, RTM_GETRULE, RTM_NEWADDR,
    RTM_NEWLINK, RTM_NEWNEIGH, RTM_NEWROUTE, RTM_NEWRULE, RTM_SETLINK,
};
use netlink_packet_core::{
    DecodeError, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, Parseable,
};
use netlink_packet_route::address::AddressMessage;
use netlink_packet_route::neighbour::NeighbourMessage;
use netlink_packet_route::route::RouteMessage;
use netlink_packet_route::rule::RuleMessage;

use super::links::LinkMessage;

pub enum Message {
    NewLink(LinkMessage),
    SetLink(LinkMessage),
    GetLink(LinkMessage),
    NewAddress(AddressMessage),
    DelAddress(AddressMessage),
    GetAddress(AddressMessage),
    NewNeighbour(NeighbourMessage),
    NewRoute(RouteMessage),
    DelRoute(RouteMessage),
    GetRoute(RouteMessage),
    NewRule(RuleMessage),
    DelRule(RuleMessage),
    GetRule(RuleMessage),
}

impl Message {
    fn type_and_body(&self) -> (u16, &dyn Emitable) {
        match self {
            Self::NewLink(body) => (RTM_NEWLINK, body),
            Self::SetLink(body) => (RTM_SETLINK, body),
            Self::GetLink(body) => (RTM_GETLINK, body),
            Self::NewAddress(body) => (RTM_NEWADDR, body),
            Self::DelAddress(body) => (RTM_DELADDR, body),
            Self::GetAddress(body) => (RTM_GETADDR, body),
            Self::NewNeighbour(body) => (RTM_NEWNEIGH, body),
            Self::NewRoute(body) => (RTM_NEWROUTE, body),
            Self::DelRoute(body) => (RTM_DELROUTE, body),
            Self::GetRoute(body) => (RTM_GETROUTE, body),
            Self::NewRule(body) => (RTM_NEWRULE, body),
            Self::DelRule(body) => (RTM_DELRULE, body),
            Self::GetRule(body) => (RTM_GETRULE, body),
        }
    }
}

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        self.type_and_body().0
    }

    fn buffer_len(&self) -> usize {
        self.type_and_body().1.buffer_len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        self.type_and_body().1.emit(buffer);
    }
}

impl NetlinkDeserializable for Message {
    type Error = DecodeError;

    fn deserialize(header: &NetlinkHeader, body: &[u8]) -> Result<Self, DecodeError> {
        match header.message_type {
            RTM_NEWLINK => LinkMessage::parse(body).map(Self::NewLink),
            RTM_NEWADDR => AddressMessage::parse(body).map(Self::NewAddress),
            RTM_NEWROUTE => RouteMessage::parse(body).map(Self::NewRoute),
            RTM_DELROUTE => RouteMessage::parse(body).map(Self::DelRoute),
            RTM_NEWRULE => RuleMessage::parse(body).map(Self::NewRule),
            _ => Err("a message of a type that was not asked for".into()),
        }
    }
}
