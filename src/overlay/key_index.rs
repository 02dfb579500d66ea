//! The number in a frame that tells its receiver which keys to use.

/// 24 random bits by which a node finds one of its handshakes or sessions. Each side picks its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyIndex(u32);

impl From<[u8; 3]> for KeyIndex {
    #[inline]
    fn from([high, middle, low]: [u8; 3]) -> Self {
        Self(u32::from_be_bytes([0, high, middle, low]))
    }
}

impl KeyIndex {
    /// Stands in a handshake frame for an index that its sender does not know yet.
    pub const UNKNOWN: Self = Self(0);

    /// Returns the index as it is on the wire.
    #[inline]
    pub fn bytes(self) -> [u8; 3] {
        let [_, high, middle, low] = self.0.to_be_bytes();
        [high, middle, low]
    }
}
