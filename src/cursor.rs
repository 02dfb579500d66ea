//! Checked big-endian reads, shared by every wire format.

use std::net::{IpAddr, SocketAddr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the data is cut short or inconsistent")]
pub struct Malformed;

/// The bytes that have yet to be read. Each method reads from their start, and fails if too few are left.
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().map_err(|_| Malformed)
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    /// Reads a length of one byte, and then that many bytes.
    pub fn short_bytes(&mut self) -> Result<&'a [u8], Malformed> {
        self.u8().and_then(|length| self.bytes(length.into()))
    }

    /// Reads a length of two bytes, and then that many bytes.
    pub fn long_bytes(&mut self) -> Result<&'a [u8], Malformed> {
        self.u16().and_then(|length| self.bytes(length.into()))
    }

    /// Reads a count of one byte, which must not be above `limit`, and then that many items.
    pub fn counted<T>(
        &mut self,
        limit: usize,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        let count = usize::from(self.u8()?);
        if count > limit {
            return Err(Malformed);
        }
        (0..count).map(|_| item(self)).collect()
    }

    /// Reads an address of `width` bytes, which must be 4 or 16.
    pub fn address(&mut self, width: usize) -> Result<IpAddr, Malformed> {
        match width {
            4 => self.array::<4>().map(IpAddr::from),
            16 => self.array::<16>().map(IpAddr::from),
            _ => Err(Malformed),
        }
    }

    /// Reads what [`put_endpoint`] writes.
    pub fn endpoint(&mut self) -> Result<SocketAddr, Malformed> {
        let width = self.u8()?.into();
        Ok(SocketAddr::new(self.address(width)?, self.u16()?))
    }

    /// Reads items until nothing is left.
    pub fn repeat<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        let mut items = Vec::new();
        while !self.is_empty() {
            items.push(item(self)?);
        }
        Ok(items)
    }
}

/// Returns `bytes` after their length, as [`Cursor::long_bytes`] reads them.
pub fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// Returns the number of bytes that [`put_address`] writes, which is how the formats tell the two families
/// apart.
pub fn address_size(address: IpAddr) -> u8 {
    if address.is_ipv4() { 4 } else { 16 }
}

pub fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

/// Writes the address's size, the address, and the port.
pub fn put_endpoint(out: &mut Vec<u8>, endpoint: SocketAddr) {
    out.push(address_size(endpoint.ip()));
    put_address(out, endpoint.ip());
    out.extend(endpoint.port().to_be_bytes());
}
