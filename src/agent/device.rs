//! The node's TUN: set up with the offloads that the kernel grants, and written with those that it honours.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow, bail};
use ipnetwork::IpNetwork;
use tracing::warn;

use crate::config::TunSettings;
use crate::forward::{MAX_SEGMENTS, MTU};
use crate::os::netlink::{self, Netlink};
use crate::os::tun::{DEVICE_PATH, Tun};
use crate::overlay::DropReason;
use crate::packet::{Offload, for_each_wire_packet};

type Read<'a> = Result<(Offload, &'a [u8]), DropReason>;

pub struct Device {
    pub name: String,
    pub tun: Tun,
    writes_offloaded: AtomicBool,
}

impl Device {
    /// An automatic IPv6 address is left off where IPv6 is disabled; a configured one is an error there.
    pub fn open(
        settings: &TunSettings,
        addresses: &[IpNetwork],
        is_automatic: bool,
        queues: usize,
    ) -> Result<Self> {
        let name = &settings.name;
        let tun = match settings.offload.then(|| Tun::open_offloaded(name, queues)) {
            Some(Ok(tun)) => tun,
            refusal => {
                let tun = Tun::open_plain(name).map_err(|error| explain(name, &error))?;
                if let Some(Err(error)) = refusal {
                    warn!(
                        "the kernel refuses offload on {name} ({error}); reading and writing single packets"
                    );
                }
                tun
            }
        };
        match set_up_link(name, addresses, is_automatic) {
            Err(error)
                if error
                    .downcast_ref::<io::Error>()
                    .is_some_and(|error| error.raw_os_error() == Some(libc::EPERM)) =>
            {
                check_prepared(name, addresses, is_automatic)?;
            }
            outcome => outcome.with_context(|| format!("cannot set up {name}"))?,
        }
        Ok(Self { name: name.clone(), writes_offloaded: tun.has_offload.into(), tun })
    }

    pub fn writes_offloaded(&self) -> bool {
        self.writes_offloaded.load(Relaxed)
    }

    /// The next packet in `queue`, if there is one. An error means that the device is gone.
    pub fn read<'a>(&self, queue: usize, buffer: &'a mut [u8]) -> io::Result<Option<Read<'a>>> {
        let bytes = match self.tun.readers[queue].read(buffer) {
            Ok(length) => &buffer[..length],
            Err(error) if error.raw_os_error() == Some(libc::EBADFD) => return Err(error),
            Err(_) => return Ok(None),
        };
        Ok(Some(match bytes.split_first_chunk() {
            _ if !self.tun.has_offload => Ok((Offload::None, bytes)),
            Some((header, packet)) => Offload::parse(header).map(|offload| (offload, packet)),
            None => Err(DropReason::Malformed),
        }))
    }

    pub fn write(&self, offload: Offload, packet: &[u8], scratch: &mut Vec<u8>) -> Result<(), DropReason> {
        let mut refusal = None;
        if offload != Offload::None && self.writes_offloaded() {
            match self.tun.writer.write(&offload.emit(packet), packet) {
                Ok(()) => return Ok(()),
                Err(error) => refusal = Some(error),
            }
        }
        let header =
            &[0; Offload::HEADER_SIZE][..if self.tun.has_offload { Offload::HEADER_SIZE } else { 0 }];
        let mut all_written = true;
        for_each_wire_packet(offload, packet, scratch, |plain| {
            all_written &= self.tun.writer.write(header, plain).is_ok()
        })?;
        if !all_written {
            return Err(DropReason::TunFailed);
        }
        // Only now is it clear that the offload was at fault, and not the device or the packet.
        if let Some(error) = refusal.filter(|error| error.kind() != ErrorKind::OutOfMemory)
            && self.writes_offloaded.swap(false, Relaxed)
        {
            warn!("the kernel rejects offloaded writes to {} ({error}); writing single packets", self.name);
        }
        Ok(())
    }
}

/// A user may attach to a persistent TUN that is theirs, but only root can set it up.
fn check_prepared(name: &str, addresses: &[IpNetwork], is_automatic: bool) -> Result<()> {
    let present = netlink::addresses()?;
    let missing: Vec<_> = addresses
        .iter()
        .filter(|&&address| !present.iter().any(|known| known.link == name && known.network == address))
        .collect();
    let commands: String =
        missing.iter().map(|address| format!("\n  sudo ip address add {address} dev {name}")).collect();
    if missing.iter().any(|address| !is_automatic || address.is_ipv4()) {
        bail!(
            "{name} is not set up, which needs CAP_NET_ADMIN. Run once:{commands}\n  sudo ip link set {name} mtu {MTU} up"
        );
    }
    missing.iter().for_each(|address| {
        warn!("{name} lacks {address}; `sudo ip address add {address} dev {name}` adds it")
    });
    Ok(())
}

pub fn set_up_link(name: &str, addresses: &[IpNetwork], is_automatic: bool) -> Result<()> {
    let (netlink, index) = (Netlink::open()?, netlink::link_index(name)?);
    netlink.set_mtu(index, MTU)?;
    // Neither is needed for forwarding, and not every kernel has them.
    netlink.set_max_segments(index, MAX_SEGMENTS).ok();
    netlink.forgo_link_local(index).ok();
    netlink.set_up(index)?;
    for &address in addresses {
        match netlink.add_address(index, address) {
            Err(error) if address.is_ipv6() && is_automatic => {
                warn!("{name} gets no IPv6 address ({error}); is IPv6 disabled on this host?")
            }
            outcome => outcome.with_context(|| {
                format!("cannot add {address}; remove it from `addresses`, or enable its IP version")
            })?,
        }
    }
    Ok(())
}

fn explain(name: &str, error: &io::Error) -> anyhow::Error {
    let remedy = match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => {
            format!("{DEVICE_PATH} is missing. Run `sudo modprobe tun`; in Docker, add `--device {DEVICE_PATH}`")
        }
        Some(libc::EACCES) => format!(
            "this user may not open {DEVICE_PATH}. Run as root, or run `sudo chmod 0666 {DEVICE_PATH}` and grant CAP_NET_ADMIN"
        ),
        Some(libc::EPERM) => "this needs CAP_NET_ADMIN. Run as root, or grant it with `sudo setcap cap_net_admin+ep $(which tunhop)`; \
                              in Docker, add `--cap-add NET_ADMIN --device /dev/net/tun`"
            .into(),
        Some(libc::EBUSY | libc::EINVAL) => "another device or node has that name. Pick a new one with --tun-name".into(),
        _ => error.to_string(),
    };
    anyhow!("cannot create the TUN device {name}: {remedy}. To run without one, set `tun.enabled: false`")
}
