//! The TUN device: opening it, and reading and writing its queues.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use nix::fcntl::{F_SETFL, OFlag, fcntl};

pub const DEVICE_PATH: &str = "/dev/net/tun";

/// The flags for TUNSETOFFLOAD that turn every offload off.
const NO_OFFLOADS: libc::c_int = 0;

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

    /// Stops the kernel from sending to this queue. It can still be written to.
    fn detach(&self) -> io::Result<()> {
        // SAFETY: all zeros is a valid `ifreq`, and TUNSETQUEUE reads one and keeps no pointer.
        let result = unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_ifru.ifru_flags = libc::IFF_DETACH_QUEUE as libc::c_short;
            libc::ioctl(self.0.as_raw_fd(), libc::TUNSETQUEUE, &request)
        };
        nix::Error::result(result)?;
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
        let (device, queues) = open_in_either_mode(name, queues)?;

        let mut readers = vec![Queue::duplicate(device.as_raw_fd())?];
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
        Ok(Self { readers, writer, has_offload: true, has_udp_offload: device.udp_gso() })
    }

    /// Opens or creates the device with one queue, whose packets are whole and have no header.
    pub fn open_without_offload(name: &str) -> io::Result<Self> {
        let device = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tun)?;
        // A persistent device keeps the offloads of its last user, and we could not finish such packets.
        // SAFETY: TUNSETOFFLOAD takes its flags by value.
        unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETOFFLOAD, NO_OFFLOADS) };
        let reader = Queue::duplicate(device.as_raw_fd())?;
        let writer = Queue::duplicate(device.as_raw_fd())?;
        Ok(Self { readers: vec![reader], writer, has_offload: false, has_udp_offload: false })
    }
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
