//! Merges consecutive packets of one flow into an offloaded packet: the reverse of `segment`.
//!
//! Only unsummed packets are merged. A finished checksum may be a wrong one, which the host must see.

use super::ip::{self, IpHeader, TCP_FLAGS, TCP_PSH, Transport};
use super::{Offload, checksum};
use crate::forward::Sink;
use crate::overlay::DropReason;

const MAX_SIZE: usize = u16::MAX as usize;
/// As many UDP segments as every kernel takes.
const MAX_SEGMENTS: usize = 64;
const TCP_ACK: u8 = 0x10;
const TCP_ECE: u8 = 0x40;

/// The packet being gathered, which starts with its first segment's headers.
struct Open {
    header: IpHeader,
    transport: Transport,
    headers_size: usize,
    payload_size: usize,
    segments: usize,
}

pub struct Coalescer {
    merges_udp: bool,
    packet: Vec<u8>,
    open: Option<Open>,
}

impl Coalescer {
    pub fn new(merges_udp: bool) -> Self {
        Self { merges_udp, packet: Vec::with_capacity(MAX_SIZE), open: None }
    }

    pub fn push(
        &mut self,
        header: IpHeader,
        packet: &[u8],
        is_unsummed: bool,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        if !is_unsummed {
            self.flush(sink);
            sink.deliver(Offload::None, packet);
            return Ok(());
        }
        let transport = header.transport().ok_or(DropReason::Malformed)?;
        let headers_size =
            header.size + transport.header_size(&packet[header.size..]).ok_or(DropReason::Malformed)?;
        let payload_size = packet.len() - headers_size;
        let flags = if transport == Transport::Tcp { packet[header.size + TCP_FLAGS] } else { TCP_ACK };
        let is_plain_data = payload_size > 0
            && flags & !(TCP_PSH | TCP_ECE) == TCP_ACK
            && (transport == Transport::Tcp || self.merges_udp);

        match &mut self.open {
            Some(open)
                if is_plain_data
                    && open.headers_size == headers_size
                    && open.continues_with(&self.packet, &header, packet) =>
            {
                self.packet.extend_from_slice(&packet[headers_size..]);
                open.segments += 1;
                if flags & TCP_PSH != 0 {
                    self.packet[header.size + TCP_FLAGS] |= TCP_PSH;
                }
                if flags & TCP_PSH != 0 || payload_size < open.payload_size || open.segments == MAX_SEGMENTS {
                    self.flush(sink);
                }
            }
            _ => {
                self.flush(sink);
                if is_plain_data && flags & TCP_PSH == 0 {
                    self.packet.extend_from_slice(packet);
                    self.open = Some(Open { header, transport, headers_size, payload_size, segments: 1 });
                } else {
                    sink.deliver(
                        Offload::Checksum { start: header.size, offset: transport.checksum_offset() },
                        packet,
                    );
                }
            }
        }
        Ok(())
    }

    pub fn flush(&mut self, sink: &mut impl Sink) {
        let Some(Open { header, transport, headers_size, payload_size, segments }) = self.open.take() else {
            return;
        };
        let start = header.size;
        if segments == 1 {
            sink.deliver(Offload::Checksum { start, offset: transport.checksum_offset() }, &self.packet);
        } else {
            header.set_length(&mut self.packet);
            ip::resize_transport(transport, &mut self.packet[start..], headers_size + payload_size - start);
            sink.deliver(Offload::Segments { transport, start, size: payload_size }, &self.packet);
        }
        self.packet.clear();
    }
}

impl Open {
    /// Whether cutting `gathered` up again would give back `next` as its next segment.
    fn continues_with(&self, gathered: &[u8], header: &IpHeader, next: &[u8]) -> bool {
        let (start, payload_size) = (self.header.size, next.len() - self.headers_size);
        if header.size != start
            || payload_size > self.payload_size
            || gathered.len() + payload_size > MAX_SIZE
        {
            return false;
        }
        let same = |from: usize, to: usize| gathered[from..to] == next[from..to];
        let ip_matches = if header.source.is_ipv4() {
            // The identification of a packet that cannot be fragmented means nothing (RFC 6864).
            let counts_up =
                checksum::read(next, 4) == checksum::read(gathered, 4).wrapping_add(self.segments as u16);
            same(0, 2) && same(6, 10) && same(12, start + 4) && (counts_up || !header.may_fragment)
        } else {
            same(0, 4) && same(6, start + 4)
        };
        ip_matches
            && (self.transport == Transport::Udp || {
                let expected = ip::tcp_sequence(&gathered[start..])
                    .wrapping_add((gathered.len() - self.headers_size) as u32);
                ip::tcp_sequence(&next[start..]) == expected
                    && same(start + 8, start + TCP_FLAGS)
                    && gathered[start + TCP_FLAGS] == next[start + TCP_FLAGS] & !TCP_PSH
                    && same(start + 14, start + 16)
                    && same(start + 18, self.headers_size)
            })
    }
}
