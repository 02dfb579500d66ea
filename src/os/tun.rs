//! The TUN device: opening it, and reading and writing its queues.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

pub const DEVICE_PATH: &str = "/dev/net/tun";

pub struct Queue(File);

impl Queue {
    /// Keeps the device open after the crate's own handle, which `fd` belongs to, is gone.
    fn duplicate(fd: RawFd) -> io::Result<Self> {
        // SAFETY: every caller holds the handle that owns `fd` until this returns.
        Self::adopt(unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned()?)
    }

    pub fn adopt(fd: OwnedFd) -> io::Result<Self> {
        nix::fcntl::fcntl(&fd, nix::fcntl::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK))?;
        Ok(Self(fd.into()))
    }

    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }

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
        Ok(nix::Error::result(result).map(drop)?)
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

/// The device goes away with its last queue, unless it was made persistent.
pub struct Tun {
    pub readers: Vec<Queue>,
    /// With several queues, the kernel moves a flow to whichever one its replies were written to,
    /// which would reorder it. It does not for a detached queue, so all writes go to one.
    pub writer: Queue,
    /// Packets start with an offload header, and may be unsummed or hold many TCP segments.
    pub has_offload: bool,
    pub has_udp_offload: bool,
}

impl Tun {
    pub fn open_offloaded(name: &str, queues: usize) -> io::Result<Self> {
        // The crate would create a missing device node, which is not ours to leave behind.
        std::fs::metadata(DEVICE_PATH)?;
        let open = |is_multi_queue| {
            tun_rs::DeviceBuilder::new()
                .name(name)
                .offload(true)
                .multi_queue(is_multi_queue)
                .inherit_enable_state()
                .build_sync()
        };
        // A persistent device was made with several queues or with one, and must be opened so.
        let (device, queues) = open(queues > 1)
            .map(|device| (device, queues))
            .or_else(|_| open(queues == 1).map(|device| (device, 1)))?;
        let another = || device.try_clone().and_then(|clone| Queue::duplicate(clone.as_raw_fd()));
        let first = Queue::duplicate(device.as_raw_fd());
        let readers = [first].into_iter().chain((1..queues).map(|_| another())).collect::<io::Result<_>>()?;
        let writer = match queues {
            1 => Queue::duplicate(device.as_raw_fd())?,
            _ => another().and_then(|queue| queue.detach().map(|()| queue))?,
        };
        Ok(Self { readers, writer, has_offload: true, has_udp_offload: device.udp_gso() })
    }

    pub fn open_plain(name: &str) -> io::Result<Self> {
        let device = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tun)?;
        // A persistent device keeps the offloads of its last user, and we could not finish such packets.
        // SAFETY: TUNSETOFFLOAD takes its flags by value.
        unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETOFFLOAD, 0) };
        let queue = || Queue::duplicate(device.as_raw_fd());
        Ok(Self { readers: vec![queue()?], writer: queue()?, has_offload: false, has_udp_offload: false })
    }
}
