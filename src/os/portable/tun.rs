//! The TUN device, through tun-rs: Wintun on Windows, and utun on macOS. It has one queue and no offload.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use etherparse::Ipv4HeaderSlice;
use ipnetwork::IpNetwork;
use tun_rs::{DeviceBuilder, SyncDevice};

use super::packet_queue::PacketQueue;
use super::poller::{Readiness, Source};
use crate::os::host;

const MAX_PACKET_SIZE: usize = u16::MAX as usize;

/// Wintun's library, which the user puts beside the program. No other folder is searched for it.
pub const WINTUN: &str = "wintun.dll";

/// A handle on the device, which can read, write and configure it.
#[derive(Clone)]
pub struct Queue {
    device: Arc<SyncDevice>,
    readings: Arc<PacketQueue<()>>,
    is_gone: Arc<AtomicBool>,
}

impl Queue {
    /// Reads one packet, without waiting.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_orphaned() {
            // The queue is left as it is, and so stays readable, as that of a deleted TUN does on Linux.
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.readings.pop(buffer).map(|(length, ())| length).ok_or(ErrorKind::WouldBlock.into())
    }

    /// Writes one packet. Without offload, its header is empty.
    pub fn write(&self, _header: &[u8], packet: &[u8]) -> io::Result<()> {
        // Wintun's other call waits for room in its ring.
        #[cfg(windows)]
        return self.device.try_send(packet).map(drop);
        #[cfg(unix)]
        return self.device.send(packet).map(drop);
    }

    /// Whether somebody has deleted the device.
    pub fn is_orphaned(&self) -> bool {
        self.is_gone.load(Relaxed)
    }

    pub fn mtu(&self) -> io::Result<usize> {
        self.device.mtu().map(usize::from)
    }

    /// Sets the MTU, and brings the link up.
    pub fn set_up(&self, mtu: usize) -> io::Result<()> {
        self.device.set_mtu(mtu as u16)?;
        // A host may have IPv6 turned off.
        #[cfg(windows)]
        self.device.set_mtu_v6(mtu as u16).ok();
        self.device.enabled(true)
    }

    /// Adds an address, with the route to its subnet.
    pub fn add_address(&self, address: IpNetwork) -> io::Result<()> {
        match address.ip() {
            // The one call that tun-rs always has there replaces any other IPv4 address.
            #[cfg(windows)]
            IpAddr::V4(ip)
                if self
                    .device
                    .addresses()?
                    .iter()
                    .any(|&other| other.is_ipv4() && other != ip && !is_automatic(other)) =>
            {
                Err(io::Error::new(ErrorKind::Unsupported, "on Windows a TUN has only one IPv4 address"))
            }
            #[cfg(windows)]
            IpAddr::V4(ip) => self.device.set_network_address(ip, address.prefix(), None),
            #[cfg(unix)]
            IpAddr::V4(ip) => self.device.add_address_v4(ip, address.prefix()),
            IpAddr::V6(ip) => self.device.add_address_v6(ip, address.prefix()),
        }
    }

    pub fn remove_address(&self, address: IpNetwork) -> io::Result<()> {
        self.device.remove_address(address.ip())
    }
}

impl Source for Queue {
    fn readable(&self) -> &Readiness {
        self.readings.readable()
    }
}

/// An open TUN device. It goes away when the process ends.
pub struct Tun {
    /// macOS picks the name itself, unless it is given one of the form `utunN`.
    pub name: String,
    pub readers: Vec<Queue>,
    pub writer: Queue,
    pub has_offload: bool,
    pub has_udp_offload: bool,
}

impl Tun {
    pub fn open_offloaded(_name: &str, _queues: usize) -> io::Result<Self> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn open_without_offload(name: &str) -> io::Result<Self> {
        let mut builder = DeviceBuilder::new();
        if !cfg!(target_os = "macos") || name.starts_with("utun") {
            builder = builder.name(name);
        }
        #[cfg(windows)]
        let builder =
            builder.wintun_file(std::env::current_exe()?.with_file_name(WINTUN).display().to_string());
        // With a new id at each start, Windows would forget the adapter's profile and firewall rules.
        #[cfg(windows)]
        let builder = builder.device_guid(stable_id(name));
        let device = Arc::new(builder.build_sync()?);
        let queue = Queue { device, readings: Arc::new(PacketQueue::new()), is_gone: Arc::default() };
        let reader = queue.clone();
        std::thread::Builder::new().name("tun".into()).spawn(move || keep_reading(&reader))?;
        Ok(Self {
            name: queue.device.name()?,
            readers: vec![queue.clone()],
            writer: queue,
            has_offload: false,
            has_udp_offload: false,
        })
    }

    /// Returns the offloads that are in force.
    pub fn offloads(&self) -> u32 {
        0
    }
}

#[cfg(windows)]
fn stable_id(name: &str) -> u128 {
    let digest = ring::digest::digest(&ring::digest::SHA256, format!("tunhop adapter {name}").as_bytes());
    u128::from_be_bytes(*digest.as_ref().first_chunk().expect("SHA-256 has 32 bytes"))
}

/// Whether Windows has given a link this address for lack of another (RFC 3927).
#[cfg(windows)]
fn is_automatic(address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(address) if address.is_link_local())
}

fn keep_reading(queue: &Queue) {
    let mut buffer = vec![0; MAX_PACKET_SIZE];
    loop {
        match queue.device.recv(&mut buffer) {
            // macOS routes a point-to-point link's own IPv4 address into the link.
            Ok(length) if cfg!(target_os = "macos") && is_to_its_source(&buffer[..length]) => {
                queue.write(&[], &buffer[..length]).ok();
            }
            Ok(length) => queue.readings.push(&buffer[..length], ()),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(_) => break,
        }
    }
    queue.is_gone.store(true, Relaxed);
    // This wakes the reader.
    queue.readings.push(&[], ());
}

fn is_to_its_source(packet: &[u8]) -> bool {
    Ipv4HeaderSlice::from_slice(packet).is_ok_and(|header| header.source() == header.destination())
}

/// Whether a read failed because the device has been deleted.
pub fn is_gone(error: &io::Error) -> bool {
    error.kind() == ErrorKind::UnexpectedEof
}

/// No write is offloaded, so no failure is the offload's.
pub fn is_passing(_error: &io::Error) -> bool {
    true
}

/// Says why a device could not be opened, with the remedy.
pub fn explain(error: &io::Error) -> String {
    obstacle().map_or_else(
        || format!("{error}; if another device has that name, pick a new one with --tun-name"),
        |(cause, remedy)| format!("{cause}; {remedy}"),
    )
}

/// Returns what would keep this process from making a device, and the remedy.
pub fn obstacle() -> Option<(String, String)> {
    let has_wintun = || std::env::current_exe().is_ok_and(|program| program.with_file_name(WINTUN).exists());
    if !host::is_root() {
        Some(("this user may not make a TUN".into(), "run this with sudo".into()))
    } else if cfg!(windows) && !has_wintun() {
        Some((format!("{WINTUN} is missing"), "get it from wintun.net, and put it beside tunhop.exe".into()))
    } else {
        None
    }
}
