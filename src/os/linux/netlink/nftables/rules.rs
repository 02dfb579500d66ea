//! Chains and rules, and the expressions that the kernel runs for them.
//!
//! Each condition loads something into the first register, and compares it there.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnetwork::IpNetwork;

use crate::os::linux::netlink::attributes::Attributes;

const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_PRIORITY: u16 = 2;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_DATA_VALUE: u16 = 1;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CODE: u16 = 1;
/// Every expression that is used here names its register in its first attribute, unless it sets a mark.
const NFTA_REGISTER: u16 = 1;
const NFTA_META_KEY: u16 = 2;
const NFTA_META_SREG: u16 = 3;
const NFTA_PAYLOAD_BASE: u16 = 2;
const NFTA_PAYLOAD_OFFSET: u16 = 3;
const NFTA_PAYLOAD_LEN: u16 = 4;
const NFTA_CMP_OP: u16 = 2;
const NFTA_CMP_DATA: u16 = 3;
const NFTA_IMMEDIATE_DATA: u16 = 2;
const NFTA_FIB_RESULT: u16 = 2;
const NFTA_FIB_FLAGS: u16 = 3;
const NFT_FIB_RESULT_ADDRTYPE: u32 = 3;
const NFTA_FIB_F_SADDR: u32 = 1;
const NFTA_FIB_F_DADDR: u32 = 2;

const IPV4_DESTINATION_AT: u32 = 16;
const IPV6_DESTINATION_AT: u32 = 24;
const SOURCE_PORT_AT: u32 = 0;
const DESTINATION_PORT_AT: u32 = 2;
const ICMP_TYPE_AT: u32 = 0;

/// Where a chain sees packets.
#[derive(Clone, Copy, PartialEq)]
pub enum Hook {
    /// It sees all that comes in, before any firewall's reverse-path filter does.
    Prerouting,
    /// It sees all that leaves, forwarded packets too, once their routes are final.
    Postrouting,
    /// It sees the first packet of each flow that the host starts, and may give the flow another destination.
    OutputNat,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Accept,
    Drop,
    /// The packet gets this firewall mark, and goes on.
    Mark(u32),
    /// The flow goes to this port on the loopback instead. It needs [`Hook::OutputNat`].
    Redirect(u16),
}

#[derive(Clone, PartialEq)]
pub enum Condition {
    InputLink(String),
    OutputLink(String),
    /// The source address is one of this host's.
    FromHost,
    /// The destination address is one of this host's.
    ToHost,
    Destination(IpNetwork),
    /// The transport has this IP protocol number. It must come before the conditions below.
    Protocol(u8),
    SourcePort(RangeInclusive<u16>),
    DestinationPort(RangeInclusive<u16>),
    IcmpType(RangeInclusive<u8>),
}

/// A verdict on the packets that meet all of some conditions.
#[derive(Clone, PartialEq)]
pub struct Rule {
    pub conditions: Vec<Condition>,
    pub verdict: Verdict,
}

/// A base chain, which accepts what none of its rules drops.
#[derive(Clone, PartialEq)]
pub struct Chain {
    pub name: &'static str,
    pub hook: Hook,
    pub rules: Vec<Rule>,
}

impl Chain {
    pub(super) fn describe(&self, table: Attributes) -> Attributes {
        let (number, priority) = match self.hook {
            Hook::Prerouting => (libc::NF_INET_PRE_ROUTING, libc::NF_IP_PRI_RAW - 1),
            Hook::Postrouting => (libc::NF_INET_POST_ROUTING, libc::NF_IP_PRI_FILTER),
            Hook::OutputNat => (libc::NF_INET_LOCAL_OUT, libc::NF_IP_PRI_NAT_DST),
        };
        let hook = Attributes::default()
            .number(NFTA_HOOK_HOOKNUM, number as u32)
            .number(NFTA_HOOK_PRIORITY, priority as u32);
        table
            .text(NFTA_CHAIN_NAME, self.name)
            .nested(NFTA_CHAIN_HOOK, &hook)
            .number(NFTA_CHAIN_POLICY, libc::NF_ACCEPT as u32)
            .text(NFTA_CHAIN_TYPE, if self.hook == Hook::OutputNat { "nat" } else { "filter" })
    }
}

impl Rule {
    pub(super) fn describe(&self, table: Attributes, chain: &Chain) -> Attributes {
        let expressions = self.conditions.iter().fold(Expressions::default(), Expressions::require);
        table
            .text(NFTA_RULE_CHAIN, chain.name)
            .nested(NFTA_RULE_EXPRESSIONS, &expressions.decide(self.verdict).0)
    }
}

#[derive(Default)]
struct Expressions(Attributes);

impl Expressions {
    fn require(self, condition: &Condition) -> Self {
        let transport = libc::NFT_PAYLOAD_TRANSPORT_HEADER;
        let port_within = |this: Self, at, ports: &RangeInclusive<u16>| {
            this.field_within(transport, at, &ports.start().to_be_bytes(), &ports.end().to_be_bytes())
        };
        match condition {
            Condition::InputLink(name) => self.meta_equals(libc::NFT_META_IIFNAME, &link_name(name)),
            Condition::OutputLink(name) => self.meta_equals(libc::NFT_META_OIFNAME, &link_name(name)),
            Condition::FromHost => self.address_is_local(NFTA_FIB_F_SADDR),
            Condition::ToHost => self.address_is_local(NFTA_FIB_F_DADDR),
            Condition::Destination(network) => {
                let (family, at) = match network {
                    IpNetwork::V4(_) => (libc::NFPROTO_IPV4, IPV4_DESTINATION_AT),
                    IpNetwork::V6(_) => (libc::NFPROTO_IPV6, IPV6_DESTINATION_AT),
                };
                let [first, last] = [network.network(), network.broadcast()].map(octets);
                let of_family = self.meta_equals(libc::NFT_META_NFPROTO, &[family as u8]);
                of_family.field_within(libc::NFT_PAYLOAD_NETWORK_HEADER, at, &first, &last)
            }
            Condition::Protocol(number) => self.meta_equals(libc::NFT_META_L4PROTO, &[*number]),
            Condition::SourcePort(ports) => port_within(self, SOURCE_PORT_AT, ports),
            Condition::DestinationPort(ports) => port_within(self, DESTINATION_PORT_AT, ports),
            Condition::IcmpType(types) => {
                self.field_within(transport, ICMP_TYPE_AT, &[*types.start()], &[*types.end()])
            }
        }
    }

    fn decide(self, verdict: Verdict) -> Self {
        let code = match verdict {
            Verdict::Accept => libc::NF_ACCEPT,
            Verdict::Drop => libc::NF_DROP,
            Verdict::Mark(mark) => {
                let load = in_register().nested(NFTA_IMMEDIATE_DATA, &value(&mark.to_ne_bytes()));
                let store = Attributes::default()
                    .number(NFTA_META_KEY, libc::NFT_META_MARK as u32)
                    .number(NFTA_META_SREG, libc::NFT_REG_1 as u32);
                return self.push("immediate", &load).push("meta", &store);
            }
            Verdict::Redirect(port) => {
                let load = in_register().nested(NFTA_IMMEDIATE_DATA, &value(&port.to_be_bytes()));
                return self.push("immediate", &load).push("redir", &in_register());
            }
        };
        let code = Attributes::default().number(NFTA_VERDICT_CODE, code as u32);
        let data = Attributes::default().nested(NFTA_DATA_VERDICT, &code);
        let register = Attributes::default().number(NFTA_REGISTER, libc::NFT_REG_VERDICT as u32);
        self.push("immediate", &register.nested(NFTA_IMMEDIATE_DATA, &data))
    }

    fn meta_equals(self, key: libc::c_int, bytes: &[u8]) -> Self {
        self.push("meta", &in_register().number(NFTA_META_KEY, key as u32)).compare(libc::NFT_CMP_EQ, bytes)
    }

    fn address_is_local(self, which: u32) -> Self {
        let load =
            in_register().number(NFTA_FIB_RESULT, NFT_FIB_RESULT_ADDRTYPE).number(NFTA_FIB_FLAGS, which);
        self.push("fib", &load).compare(libc::NFT_CMP_EQ, &u32::from(libc::RTN_LOCAL).to_ne_bytes())
    }

    fn field_within(self, header: libc::c_int, offset: u32, lowest: &[u8], highest: &[u8]) -> Self {
        let load = in_register()
            .number(NFTA_PAYLOAD_BASE, header as u32)
            .number(NFTA_PAYLOAD_OFFSET, offset)
            .number(NFTA_PAYLOAD_LEN, lowest.len() as u32);
        let loaded = self.push("payload", &load);
        if lowest == highest {
            return loaded.compare(libc::NFT_CMP_EQ, lowest);
        }
        loaded.compare(libc::NFT_CMP_GTE, lowest).compare(libc::NFT_CMP_LTE, highest)
    }

    fn compare(self, operator: libc::c_int, bytes: &[u8]) -> Self {
        self.push(
            "cmp",
            &in_register().number(NFTA_CMP_OP, operator as u32).nested(NFTA_CMP_DATA, &value(bytes)),
        )
    }

    fn push(self, name: &str, data: &Attributes) -> Self {
        let expression = Attributes::default().text(NFTA_EXPR_NAME, name).nested(NFTA_EXPR_DATA, data);
        Self(self.0.nested(NFTA_LIST_ELEM, &expression))
    }
}

fn in_register() -> Attributes {
    Attributes::default().number(NFTA_REGISTER, libc::NFT_REG_1 as u32)
}

fn value(bytes: &[u8]) -> Attributes {
    Attributes::default().raw(NFTA_DATA_VALUE, bytes)
}

/// The kernel pads a link's name with zeros.
fn link_name(name: &str) -> Vec<u8> {
    let mut bytes = name.as_bytes().to_vec();
    bytes.resize(libc::IFNAMSIZ, 0);
    bytes
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
