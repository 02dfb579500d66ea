//! Opens and writes the node's TUN, with those offloads that the kernel grants and then honours.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, anyhow};
use ipnetwork::IpNetwork;
use tracing::warn;

use crate::agent::host::{Ipv6Need, configure_or_check_tun};
use crate::config::TunSettings;
use crate::os;
use crate::os::tun::{self, Tun};
use crate::overlay::DropReason;
use crate::packet::{Offload, for_each_finished_packet};

/// The virtio header of a packet that needs no offload.
const NO_OFFLOAD_HEADER: [u8; Offload::HEADER_SIZE] = [0; Offload::HEADER_SIZE];

/// The node's TUN, which all threads share.
pub struct Device {
    pub name: String,
    pub tun: Tun,
    /// This is cleared for good when the kernel rejects an offloaded write.
    writes_offloaded: AtomicBool,
}

impl Device {
    /// Opens the TUN with up to this many `queues`, and gives it `addresses`.
    pub fn open(
        settings: &TunSettings,
        addresses: &[IpNetwork],
        ipv6: Ipv6Need,
        queues: usize,
    ) -> Result<Self> {
        let tun = open_tun(settings, queues)?;
        configure_or_check_tun(&tun, addresses, ipv6)?;
        Ok(Self { name: tun.name.clone(), writes_offloaded: tun.has_offload.into(), tun })
    }

    /// Whether coalesced packets are written as they are, and not one segment at a time.
    pub fn writes_offloaded(&self) -> bool {
        self.writes_offloaded.load(Relaxed)
    }

    /// Splits what a read has returned into the offload that its virtio header describes, and the packet.
    #[inline]
    pub fn parse<'a>(&self, bytes: &'a mut [u8]) -> Result<(Offload, &'a mut [u8]), DropReason> {
        if !self.tun.has_offload {
            return Ok((Offload::None, bytes));
        }
        let (header, packet) = bytes.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
        Ok((Offload::from_header(header)?, packet))
    }

    /// Gives a packet to the host. If the kernel rejects its offload, it is segmented in `scratch`.
    pub fn write(&self, offload: Offload, packet: &[u8], scratch: &mut Vec<u8>) -> Result<(), DropReason> {
        let mut refusal = None;
        if offload != Offload::None && self.writes_offloaded() {
            match self.tun.writer.write(&offload.emit(packet), packet) {
                Ok(()) => return Ok(()),
                Err(error) => refusal = Some(error),
            }
        }
        let header: &[u8] = if self.tun.has_offload { &NO_OFFLOAD_HEADER } else { &[] };
        let mut all_written = true;
        for_each_finished_packet(offload, packet, scratch, |segment| {
            all_written &= self.tun.writer.write(header, segment).is_ok();
        })?;
        if !all_written {
            return Err(DropReason::TunFailed);
        }
        // Only now is it clear that the offload was at fault, and not the device or the packet.
        if let Some(error) = refusal.filter(|error| !tun::is_passing(error))
            && self.writes_offloaded.swap(false, Relaxed)
        {
            warn!("the kernel rejects offloaded writes to {} ({error}); writing single packets", self.name);
        }
        Ok(())
    }
}

/// Opens the TUN with offload if the settings ask for that and the kernel allows it, and otherwise without.
fn open_tun(settings: &TunSettings, queues: usize) -> Result<Tun> {
    let name = &settings.name;
    let mut refusal = None;
    if settings.offload && !os::IS_PORTABLE {
        match Tun::open_offloaded(name, queues) {
            Ok(tun) => return Ok(tun),
            Err(error) => refusal = Some(error),
        }
    }
    let tun = Tun::open_without_offload(name).map_err(|error| explain(name, &error))?;
    if let Some(error) = refusal {
        warn!("the kernel refuses offload on {name} ({error}); reading and writing single packets");
    }
    Ok(tun)
}

/// Turns a failure to open the TUN into a message with a remedy.
fn explain(name: &str, error: &io::Error) -> anyhow::Error {
    let remedy = tun::explain(error);
    anyhow!(
        "cannot create the TUN device {name}: {remedy}. To run without one, add --no-tun or set `tun.enabled: false`"
    )
}
