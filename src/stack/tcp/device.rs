//! What smoltcp takes for its network card: one packet in, and offloaded packets out.

use std::num::NonZeroUsize;

use smoltcp::phy::{self, Checksum, ChecksumCapabilities, DeviceCapabilities, Medium, PacketMeta};
use smoltcp::time::Instant;

use crate::forward::{MAX_SEGMENTS, MTU};
use crate::packet::{IpHeader, Offload, Transport, checksum};
use crate::stack::Stack;

/// The headers of IPv6 and of TCP without options.
const HEADERS_SIZE: usize = 60;
const WINDOW_FIELD: usize = 14;

pub struct Device<'a> {
    pub stack: &'a Stack,
    pub arriving: Option<&'a [u8]>,
    /// No larger window field is sent.
    pub max_window: u16,
}

pub struct Arriving<'a>(&'a [u8]);

pub struct Leaving<'a> {
    stack: &'a Stack,
    max_window: u16,
    segment_size: Option<usize>,
}

impl phy::Device for Device<'_> {
    type RxToken<'a>
        = Arriving<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = Leaving<'a>
    where
        Self: 'a;

    fn receive(&mut self, now: Instant) -> Option<(Arriving<'_>, Leaving<'_>)> {
        Some((Arriving(self.arriving.take()?), self.transmit(now)?))
    }

    fn transmit(&mut self, _: Instant) -> Option<Leaving<'_>> {
        Some(Leaving { stack: self.stack, max_window: self.max_window, segment_size: None })
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, MTU);
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities.checksum.ipv4 = Checksum::Tx;
        let largest = NonZeroUsize::new(MAX_SEGMENTS * (MTU - HEADERS_SIZE));
        (capabilities.segmentation.tcpv4, capabilities.segmentation.tcpv6) = (largest, largest);
        capabilities
    }
}

impl phy::RxToken for Arriving<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for Leaving<'_> {
    fn set_meta(&mut self, meta: PacketMeta) {
        self.segment_size = meta.segmentation_offload_size.map(|size| size.get().into());
    }

    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut packet = vec![0; length];
        let result = write(&mut packet);
        if let Ok(header) = IpHeader::parse(&packet)
            && header.transport() == Some(Transport::Tcp)
        {
            let (transport, start, offset) = (Transport::Tcp, header.size, Transport::Tcp.checksum_offset());
            let segment = &mut packet[start..];
            checksum::write(segment, offset, checksum::pseudo_header(&header, segment.len()));
            checksum::write(
                segment,
                WINDOW_FIELD,
                checksum::read(segment, WINDOW_FIELD).min(self.max_window),
            );
            // smoltcp does not count its SACK option against the segment size.
            let room = MTU - start - transport.header_size(segment).unwrap_or_default();
            let size = self.segment_size.unwrap_or(room).min(room);
            let is_cut = self.segment_size.is_some() || length > MTU;
            self.stack.send(
                if is_cut {
                    Offload::Segments { transport, start, size }
                } else {
                    Offload::Checksum { start, offset }
                },
                &packet,
            );
        }
        result
    }
}
