//! The pcap file format (pcap-savefile(5)), for packets that start with their IP header.

use std::time::Duration;

/// The magic number of a file whose timestamps are in microseconds.
const MAGIC: u32 = 0xa1b2_c3d4;
const MAJOR_VERSION: u16 = 2;
const MINOR_VERSION: u16 = 4;
/// The fields for a time zone and the timestamps' accuracy, which are always zero.
const RESERVED: [u8; 8] = [0; 8];
const SNAPSHOT_LENGTH: u32 = 65_535;
const LINKTYPE_RAW: u32 = 101;

/// Returns the bytes with which a file starts.
pub fn file_header() -> Vec<u8> {
    let mut header = Vec::new();
    header.extend(MAGIC.to_le_bytes());
    header.extend(MAJOR_VERSION.to_le_bytes());
    header.extend(MINOR_VERSION.to_le_bytes());
    header.extend(RESERVED);
    header.extend(SNAPSHOT_LENGTH.to_le_bytes());
    header.extend(LINKTYPE_RAW.to_le_bytes());
    header
}

/// Returns the record of one whole packet.
pub fn record(since_epoch: Duration, packet: &[u8]) -> Vec<u8> {
    let captured_length = packet.len() as u32;
    let original_length = captured_length;
    let header =
        [since_epoch.as_secs() as u32, since_epoch.subsec_micros(), captured_length, original_length];
    [header.map(u32::to_le_bytes).as_flattened(), packet].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_header_has_the_standard_bytes() {
        let expected = b"\xd4\xc3\xb2\xa1\x02\0\x04\0\0\0\0\0\0\0\0\0\xff\xff\0\0\x65\0\0\0";
        assert_eq!(file_header(), expected);
    }
}
