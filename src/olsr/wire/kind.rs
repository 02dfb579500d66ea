//! The number of every message type, the routing modes' included, so that no two can collide.

/// The Message Type field. Types from 128 up are for private use, and ours avoid olsrd's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Kind(pub u8);

impl Kind {
    pub const HELLO: Self = Self(1);
    pub const TC: Self = Self(2);
    pub const MID: Self = Self(3);
    pub const HNA: Self = Self(4);
    /// The request for a sign that a neighbour has caught up with what it was sent, or that sign.
    pub const RECEIPT: Self = Self(138);
    /// A hash for each span of the bulletins that the originator holds, or the request for those.
    pub const OUTLINE: Self = Self(139);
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
    /// Every link of an originator that never relays, laid out as a TC. It only confirms what the links'
    /// other ends advertise.
    pub const NEIGHBORS: Self = Self(150);
    /// The clusterheads that have wrongly listed the originator as a member.
    pub const DISCLAIMER: Self = Self(151);
    /// The multicast groups that the originator listens or sends to.
    pub const GROUPS: Self = Self(152);
    /// olsrd's HELLO with link qualities.
    pub const LQ_HELLO: Self = Self(201);
    /// olsrd's TC with link qualities.
    pub const LQ_TC: Self = Self(202);

    /// The types that list the originator's links, under an ANSN.
    pub const LINK_LISTS: [Self; 4] = [Self::TC, Self::COSTS, Self::NEIGHBORS, Self::LQ_TC];

    /// The types that list the prefixes that the originator leads to.
    pub const ANNOUNCEMENTS: [Self; 3] = [Self::HNA, Self::FOREIGN_HNA, Self::BRIDGED];

    /// The types of signatures start here, one for each type that is signed.
    const FIRST_SIGNATURE: u8 = 160;
    const SIGNATURE_COUNT: u8 = 32;

    /// Whether members flood the type, and so sign it. The numbers up to 159 are for later versions.
    ///
    /// A member has one interface on the overlay, so a MID there could only claim another's address.
    pub fn is_signed(self) -> bool {
        let is_private = (Self::FOREIGN_HNA.0..Self::FIRST_SIGNATURE).contains(&self.0);
        matches!(self, Self::TC | Self::HNA) || (is_private && !self.is_for_neighbors())
    }

    /// Whether the type goes no further than one link, which vouches for its sender.
    pub fn is_for_neighbors(self) -> bool {
        self.is_hello()
            || matches!(self, Self::RECEIPT | Self::OUTLINE | Self::DIGEST | Self::SUMMARY | Self::BALLOT)
    }

    /// Returns the type of this type's signatures. Each has its own, because tunhop 0.1 keeps one bulletin of
    /// each type.
    pub fn signature_kind(self) -> Self {
        Self(Self::FIRST_SIGNATURE + self.0 % Self::SIGNATURE_COUNT)
    }

    /// Returns the type that this one holds the signatures of, if it is such a type.
    pub fn signed_kind(self) -> Option<Self> {
        let low = self.0.checked_sub(Self::FIRST_SIGNATURE).filter(|&low| low < Self::SIGNATURE_COUNT)?;
        let private = Self::FIRST_SIGNATURE - Self::SIGNATURE_COUNT + low;
        [Self(low), Self(private)].into_iter().find(|kind| kind.is_signed())
    }

    pub fn announces_prefixes(self) -> bool {
        Self::ANNOUNCEMENTS.contains(&self)
    }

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
            Self::RECEIPT => "Receipt",
            Self::OUTLINE => "Outline",
            Self::STAMP => "Stamp",
            Self::DIGEST => "Digest",
            Self::SUMMARY => "Summary",
            Self::NODE_INFO => "NodeInfo",
            Self::COSTS => "Costs",
            Self::BALLOT => "Ballot",
            Self::TC_CLUSTER => "TC_Cluster",
            Self::ROUTE => "ROUTE",
            Self::NEIGHBORS => "Neighbors",
            Self::DISCLAIMER => "Disclaimer",
            Self::GROUPS => "Groups",
            Self::BRIDGED => "Bridged",
            _ if self.signed_kind().is_some() => "Signature",
            _ => "other",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_signed_type_has_a_type_of_signature_to_itself() {
        let all = || (0..=u8::MAX).map(Kind);
        let signed = Vec::from_iter(all().filter(|kind| kind.is_signed()));
        assert_eq!(signed.len(), 18);
        assert_eq!(Vec::from_iter(all().filter_map(Kind::signed_kind)), signed);
        assert!(signed.iter().all(|&kind| kind.signature_kind().signed_kind() == Some(kind)));
    }
}
