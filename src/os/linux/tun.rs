//! The TUN device: opening it, and reading and writing its queues.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use nix::fcntl::{F_SETFL, OFlag, fcntl};

use super::netlink::{Netlink, link_index};
use crate::os::host;

pub const DEVICE_PATH: &str = "/dev/net/tun";

/// The flags for TUNSETOFFLOAD that turn every offload off.
const NO_OFFLOADS: libc::c_uint = 0;
const TCP_OFFLOADS: libc::c_uint = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
const UDP_OFFLOADS: libc::c_uint = libc::TUN_F_USO4 | libc::TUN_F_USO6;

/// One non-blocking queue of a TUN device.
pub struct Queue(File);

impl Queue {
    /// Duplicates `fd`, which a TUN crate's handle owns, so that the queue stays open once that handle is
    /// gone.
    fn duplicate(fd: RawFd) -> io::Result<Self> {
        // SAFETY: every caller holds the handle that owns `fd` until this returns.
        let borrowed = unsafe { BorrowedFd::borrow_raw(fd) };
        Self::adopt(borrowed.try_clone_to_owned()?)
    }

    /// Takes over an open queue, such as one that another process passed to us.
    pub fn adopt(fd: OwnedFd) -> io::Result<Self> {
        fcntl(&fd, F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self(fd.into()))
    }

    /// Reads one packet, which starts with an offload header if the device has offload.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }

    /// Writes one packet behind its offload header, which is empty if the device has no offload.
    pub fn write(&self, header: &[u8], packet: &[u8]) -> io::Result<()> {
        (&self.0).write_vectored(&[IoSlice::new(header), IoSlice::new(packet)]).map(drop)
    }

    /// Whether somebody has deleted the queue's device.
    pub fn is_orphaned(&self) -> bool {
        self.request(libc::TUNGETIFF, "", 0).is_err()
    }

    /// Stops the kernel from sending to this queue. It can still be written to.
    fn detach(&self) -> io::Result<()> {
        self.request(libc::TUNSETQUEUE, "", libc::IFF_DETACH_QUEUE)
    }

    /// Keeps other users from attaching queues of their own to the device.
    fn reserve_device(&self) -> io::Result<()> {
        self.set(libc::TUNSETOWNER, host::user_id())
    }

    /// Makes an ioctl that takes an `ifreq` with a name and flags.
    fn request(&self, code: libc::Ioctl, name: &str, flags: libc::c_int) -> io::Result<()> {
        // SAFETY: all zeros is a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
            *place = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_flags = flags as libc::c_short;
        // SAFETY: each of our requests reads or writes one `ifreq`, and keeps no pointer.
        nix::Error::result(unsafe { libc::ioctl(self.0.as_raw_fd(), code, &raw mut request) })?;
        Ok(())
    }

    /// Makes an ioctl that takes a number.
    fn set(&self, code: libc::Ioctl, value: libc::c_uint) -> io::Result<()> {
        // SAFETY: each of our requests takes its number by value.
        nix::Error::result(unsafe { libc::ioctl(self.0.as_raw_fd(), code, libc::c_ulong::from(value)) })?;
        Ok(())
    }
}

impl AsRawFd for Queue {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// An open TUN device. It goes away with its last queue, unless it was made persistent.
pub struct Tun {
    pub name: String,
    /// The queues over which the kernel spreads outgoing flows.
    pub readers: Vec<Queue>,
    /// The queue that takes all writes.
    ///
    /// With several queues, the kernel moves a flow to whichever one its replies were written to,
    /// which would reorder it. It does not do so for a detached queue, so this one is then detached.
    pub writer: Queue,
    /// Whether packets start with an offload header, and may lack a checksum or hold many TCP segments.
    pub has_offload: bool,
    /// Whether a packet may also hold many UDP datagrams.
    pub has_udp_offload: bool,
}

/// Whether a device is opened with IFF_MULTI_QUEUE.
#[derive(Clone, Copy, PartialEq)]
enum QueueMode {
    Single,
    Multi,
}

impl Tun {
    /// Opens or creates the device with offload, and with `queues` queues to read from if it allows that.
    pub fn open_offloaded(name: &str, queues: usize) -> io::Result<Self> {
        // tun-rs would create a missing device node, which is not ours to leave behind.
        std::fs::metadata(DEVICE_PATH)?;
        // A device with several queues lets anyone add more, and then gives those a share of its flows.
        let queues_before = attached_queues(name);
        if queues_before > Some(0) {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }
        let (device, queues) = open_in_either_mode(name, queues)?;
        if attached_queues(name) > Some(1) {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }

        let mut readers = vec![Queue::duplicate(device.as_raw_fd())?];
        if queues_before.is_none() {
            readers[0].reserve_device()?;
        }
        for _ in 1..queues {
            readers.push(add_queue(&device)?);
        }
        let writer = if queues == 1 {
            Queue::duplicate(device.as_raw_fd())?
        } else {
            let queue = add_queue(&device)?;
            queue.detach()?;
            queue
        };
        Ok(Self { name: name.into(), readers, writer, has_offload: true, has_udp_offload: device.udp_gso() })
    }

    /// Opens or creates the device with one queue, whose packets are whole and have no header.
    pub fn open_without_offload(name: &str) -> io::Result<Self> {
        let device = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tun)?;
        let reader = Queue::duplicate(device.as_raw_fd())?;
        // A persistent device keeps the offloads of its last user, and we could not finish such packets.
        reader.set(libc::TUNSETOFFLOAD, NO_OFFLOADS).ok();
        let writer = Queue::duplicate(device.as_raw_fd())?;
        Ok(Self {
            name: name.into(),
            readers: vec![reader],
            writer,
            has_offload: false,
            has_udp_offload: false,
        })
    }

    /// Returns the readers and then the writer, as [`recreate`] takes them.
    pub fn queues(&self) -> Vec<BorrowedFd<'_>> {
        self.readers.iter().chain([&self.writer]).map(Queue::as_fd).collect()
    }

    /// Returns the flags for TUNSETOFFLOAD that are in force.
    pub fn offloads(&self) -> u32 {
        match (self.has_offload, self.has_udp_offload) {
            (false, _) => NO_OFFLOADS,
            (true, false) => TCP_OFFLOADS,
            (true, true) => TCP_OFFLOADS | UDP_OFFLOADS,
        }
    }
}

/// Whether a read failed because the device has been deleted.
pub fn is_gone(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EBADFD)
}

/// Whether a write failed for lack of memory, or because the device was down or deleted just then.
pub fn is_passing(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOMEM | libc::EIO | libc::EBADFD))
}

/// Says why a device could not be opened, with the remedy.
pub fn explain(error: &io::Error) -> String {
    match error.raw_os_error() {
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
    }
}

/// Makes a new device for the `queues` of one that has been deleted. Whoever else holds them can then use
/// them again. It does nothing if they have a device.
pub fn recreate(name: &str, offloads: u32, queues: &[Queue]) -> io::Result<()> {
    let [first, other_readers @ .., writer] = queues else { return Err(io::ErrorKind::InvalidInput.into()) };
    if !first.is_orphaned() {
        return Ok(());
    }
    let mut flags = libc::IFF_TUN | libc::IFF_NO_PI;
    if offloads != NO_OFFLOADS {
        flags |= libc::IFF_VNET_HDR;
    }
    if !other_readers.is_empty() {
        flags |= libc::IFF_MULTI_QUEUE;
    }
    first.request(libc::TUNSETIFF, name, flags | libc::IFF_TUN_EXCL)?;
    first.reserve_device()?;
    first.set(libc::TUNSETOFFLOAD, offloads)?;
    // With one reader, the writer is the same queue.
    if !other_readers.is_empty() {
        queues[1..].iter().try_for_each(|queue| queue.request(libc::TUNSETIFF, name, flags))?;
        writer.detach()?;
    }
    Ok(())
}

/// Returns how many queues the device called `name` has if it can have several, and `None` if it is absent.
fn attached_queues(name: &str) -> Option<usize> {
    let index = link_index(name).ok()?;
    Some(Netlink::open().and_then(|netlink| netlink.link(index)).map_or(0, |link| link.tun_queues))
}

/// Opens the device, and returns it with the number of queues to read from.
///
/// A persistent device opens only in the mode that it was made with. So if the mode that suits `queues`
/// fails, this tries the other one, with one queue.
fn open_in_either_mode(name: &str, queues: usize) -> io::Result<(tun_rs::SyncDevice, usize)> {
    let (preferred, fallback) = if queues > 1 {
        (QueueMode::Multi, QueueMode::Single)
    } else {
        (QueueMode::Single, QueueMode::Multi)
    };
    match open_device(name, preferred) {
        Ok(device) => Ok((device, queues)),
        Err(_) => Ok((open_device(name, fallback)?, 1)),
    }
}

fn open_device(name: &str, mode: QueueMode) -> io::Result<tun_rs::SyncDevice> {
    tun_rs::DeviceBuilder::new()
        .name(name)
        .offload(true)
        .multi_queue(mode == QueueMode::Multi)
        .inherit_enable_state()
        .build_sync()
}

/// Attaches one more queue to a multi-queue device.
fn add_queue(device: &tun_rs::SyncDevice) -> io::Result<Queue> {
    let handle = device.try_clone()?;
    Queue::duplicate(handle.as_raw_fd())
}
