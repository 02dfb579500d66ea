//! The network card that smoltcp sees. It yields at most one arriving packet, and sends offloaded packets.

use std::num::NonZeroUsize;

use smoltcp::phy::{self, Checksum, ChecksumCapabilities, DeviceCapabilities, Medium, PacketMeta};
use smoltcp::time::Instant;

use crate::forward::{MAX_SEGMENTS, MTU};
use crate::packet::{IpHeader, Offload, Transport, checksum, field, ipv6, tcp};
use crate::stack::egress::Egress;

/// The payload of a full segment over IPv6, without TCP options.
const SEGMENT_PAYLOAD_SIZE: usize = MTU - ipv6::HEADER_SIZE - tcp::MIN_HEADER_SIZE;

/// A device that lives for one poll of a connection's interface.
pub struct Device<'a> {
    egress: &'a Egress,
    arriving: Option<&'a [u8]>,
    /// No larger window field is sent. smoltcp would offer all of its buffer, whatever the budget.
    max_window: u16,
}

impl<'a> Device<'a> {
    pub fn new(egress: &'a Egress, max_window: u16) -> Self {
        Self { egress, arriving: None, max_window }
    }

    /// Has the device yield `packet`.
    pub fn with_arriving(self, packet: &'a [u8]) -> Self {
        Self { arriving: Some(packet), ..self }
    }
}

impl phy::Device for Device<'_> {
    type RxToken<'a>
        = RxToken<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = TxToken<'a>
    where
        Self: 'a;

    fn receive(&mut self, now: Instant) -> Option<(RxToken<'_>, TxToken<'_>)> {
        let packet = self.arriving.take()?;
        Some((RxToken { packet }, self.transmit(now)?))
    }

    fn transmit(&mut self, _: Instant) -> Option<TxToken<'_>> {
        Some(TxToken { egress: self.egress, max_window: self.max_window, segment_size: None })
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MTU;
        // The dispatcher has verified what arrives, and TCP's checksum is left unfinished in what leaves.
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities.checksum.ipv4 = Checksum::Tx;
        let max_offloaded_size = NonZeroUsize::new(MAX_SEGMENTS * SEGMENT_PAYLOAD_SIZE);
        capabilities.segmentation.tcpv4 = max_offloaded_size;
        capabilities.segmentation.tcpv6 = max_offloaded_size;
        capabilities
    }
}

/// smoltcp's handle for reading one packet.
pub struct RxToken<'a> {
    packet: &'a [u8],
}

impl phy::RxToken for RxToken<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.packet)
    }
}

/// smoltcp's handle for sending one packet.
pub struct TxToken<'a> {
    egress: &'a Egress,
    max_window: u16,
    /// The payload size of the segments into which smoltcp wants the packet cut, if it does.
    segment_size: Option<usize>,
}

impl TxToken<'_> {
    /// Makes a TCP packet of smoltcp's an unsummed one with a window that the budget allows, and sends it.
    fn send(&self, header: &IpHeader, packet: &mut [u8]) {
        let segment = &mut packet[header.size..];
        let pseudo_header = checksum::pseudo_header(header, segment.len());
        field::write_u16(segment, tcp::CHECKSUM_AT, pseudo_header);
        let window = field::read_u16(segment, tcp::WINDOW_AT).min(self.max_window);
        field::write_u16(segment, tcp::WINDOW_AT, window);
        self.egress.send(self.offload_for(header, packet), packet);
    }

    fn offload_for(&self, header: &IpHeader, packet: &[u8]) -> Offload {
        let start = header.size;
        if self.segment_size.is_none() && packet.len() <= MTU {
            return Offload::unsummed(Transport::Tcp, start);
        }
        // smoltcp does not count its SACK option against the segment size, so its segments may exceed the
        // MTU.
        let room = MTU - start - tcp::header_size(&packet[start..]).unwrap_or_default();
        let size = self.segment_size.map_or(room, |wanted| wanted.min(room));
        Offload::Segments { transport: Transport::Tcp, start, size }
    }
}

impl phy::TxToken for TxToken<'_> {
    fn set_meta(&mut self, meta: PacketMeta) {
        self.segment_size = meta.segmentation_offload_size.map(|size| size.get().into());
    }

    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut packet = vec![0; length];
        let result = write(&mut packet);
        if let Ok(header) = IpHeader::parse(&packet)
            && header.transport() == Some(Transport::Tcp)
        {
            self.send(&header, &mut packet);
        }
        result
    }
}
