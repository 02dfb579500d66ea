//! The number of every message type, the routing modes' included, so that no two can collide.

/// The Message Type field. Types from 128 up are for private use, and ours avoid olsrd's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind(pub u8);

impl Kind {
    pub const HELLO: Self = Self(1);
    pub const TC: Self = Self(2);
    pub const MID: Self = Self(3);
    pub const HNA: Self = Self(4);
    /// The mark that makes the next message a part of a bulletin.
    pub const STAMP: Self = Self(140);
    /// A hash of the bulletins that the originator holds.
    pub const DIGEST: Self = Self(141);
    /// A list of the bulletins that the originator holds.
    pub const SUMMARY: Self = Self(142);
    /// An HNA of the address family that the network does not run on.
    pub const FOREIGN_HNA: Self = Self(143);
    /// What the layer above has to say about the originator. The router does not read it.
    pub const NODE_INFO: Self = Self(144);
    /// Every link of the originator, with its cost.
    pub const COSTS: Self = Self(145);
    /// Where the originator stands in the election of clusterheads.
    pub const BALLOT: Self = Self(146);
    /// A clusterhead's members.
    pub const TC_CLUSTER: Self = Self(147);
    /// The addresses that the originator wants routes to. An empty one is a reply.
    pub const ROUTE: Self = Self(148);
    /// Networks of either family that the originator has learnt from other routers, and that nobody vouches
    /// for.
    pub const BRIDGED: Self = Self(149);
    /// olsrd's HELLO with link qualities.
    pub const LQ_HELLO: Self = Self(201);
    /// olsrd's TC with link qualities.
    pub const LQ_TC: Self = Self(202);

    /// The types that list the originator's links, under an ANSN.
    pub const LINK_LISTS: [Self; 3] = [Self::TC, Self::COSTS, Self::LQ_TC];

    pub fn lists_links(self) -> bool {
        Self::LINK_LISTS.contains(&self)
    }

    /// Whether it is the HELLO of either dialect.
    pub fn is_hello(self) -> bool {
        matches!(self, Self::HELLO | Self::LQ_HELLO)
    }

    /// Whether data packets wait for messages of this type, so that every node relays them with little
    /// jitter.
    pub fn is_awaited(self) -> bool {
        self == Self::ROUTE
    }

    /// Returns the name under which the simulator's reports count the type.
    pub fn name(self) -> &'static str {
        match self {
            Self::HELLO => "HELLO",
            Self::TC => "TC",
            Self::MID => "MID",
            Self::HNA | Self::FOREIGN_HNA => "HNA",
            Self::STAMP => "Stamp",
            Self::DIGEST => "Digest",
            Self::SUMMARY => "Summary",
            Self::NODE_INFO => "NodeInfo",
            Self::COSTS => "Costs",
            Self::BALLOT => "Ballot",
            Self::TC_CLUSTER => "TC_Cluster",
            Self::ROUTE => "ROUTE",
            _ => "other",
        }
    }
}
