//! Receives many runs of datagrams with one recvmmsg; the kernel may have joined each run (UDP_GRO).

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;

use super::UdpSocket;
use super::control_messages::ControlMessages;

/// Any run fits. Memory is touched only as far as it is filled.
const SLOT_SIZE: usize = 1 << 16;
const SLOTS: usize = 32;

pub struct Incoming<'a> {
    pub from: SocketAddr,
    pub to: Option<IpAddr>,
    pub traffic_class: u8,
    pub bytes: &'a mut [u8],
    pub stride: usize,
}

#[derive(Clone, Copy)]
struct Slot {
    /// Large enough for either family.
    from: libc::sockaddr_in6,
    bytes: libc::iovec,
    control: ControlMessages,
}

pub struct Inbox {
    buffer: Box<[u8]>,
    slots: Box<[Slot; SLOTS]>,
    headers: Box<[libc::mmsghdr; SLOTS]>,
}

// SAFETY: no pointer is read outside the call of `receive` that wrote it.
unsafe impl Send for Inbox {}

impl Inbox {
    pub const CAPACITY: usize = SLOTS;

    pub fn new() -> Self {
        // SAFETY: both are plain integers and pointers, for which all zeros is valid.
        let (slots, headers) = unsafe { (Box::new(std::mem::zeroed()), Box::new(std::mem::zeroed())) };
        Self { buffer: vec![0; SLOTS * SLOT_SIZE].into(), slots, headers }
    }

    /// Up to `limit` runs that have arrived.
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
        limit: usize,
    ) -> io::Result<impl Iterator<Item = Incoming<'_>>> {
        let limit = limit.min(SLOTS);
        for ((header, slot), bytes) in
            self.headers[..limit].iter_mut().zip(&mut *self.slots).zip(self.buffer.chunks_mut(SLOT_SIZE))
        {
            slot.bytes = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
            let message = &mut header.msg_hdr;
            (message.msg_name, message.msg_namelen) =
                ((&raw mut slot.from).cast(), size_of_val(&slot.from) as _);
            (message.msg_iov, message.msg_iovlen) = (&raw mut slot.bytes, 1);
            (message.msg_control, message.msg_controllen) =
                (slot.control.bytes.as_mut_ptr().cast(), slot.control.bytes.len() as _);
        }
        // SAFETY: the first `limit` headers point to memory of ours, with its true sizes.
        let count = unsafe {
            libc::recvmmsg(
                socket.0.as_raw_fd(),
                self.headers.as_mut_ptr(),
                limit as _,
                0,
                std::ptr::null_mut(),
            )
        };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        let received =
            self.headers[..count].iter().zip(&mut *self.slots).zip(self.buffer.chunks_mut(SLOT_SIZE));
        Ok(received.map(|((header, slot), bytes)| {
            slot.control.length = header.msg_hdr.msg_controllen as _;
            slot.describe(&mut bytes[..header.msg_len as usize])
        }))
    }
}

impl Slot {
    fn describe<'a>(&self, bytes: &'a mut [u8]) -> Incoming<'a> {
        let mut run =
            Incoming { from: self.sender(), to: None, traffic_class: 0, stride: bytes.len(), bytes };
        for (level, kind, data) in self.control.iter() {
            let number = data.first_chunk().copied().map_or(0, i32::from_ne_bytes);
            match (level, kind) {
                (libc::SOL_UDP, libc::UDP_GRO) => run.stride = number as usize,
                (libc::IPPROTO_IP, libc::IP_TOS) => run.traffic_class = data.first().copied().unwrap_or(0),
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => run.traffic_class = number as u8,
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => run.to = data.last_chunk::<4>().map(|&to| to.into()),
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    run.to = data.first_chunk().map(|&to| Ipv6Addr::from(to).to_canonical())
                }
                _ => {}
            }
        }
        run
    }

    /// An IPv4 sender is shown as such on a socket of either family.
    fn sender(&self) -> SocketAddr {
        let (port, v6) = (u16::from_be(self.from.sin6_port), Ipv6Addr::from(self.from.sin6_addr.s6_addr));
        if i32::from(self.from.sin6_family) == libc::AF_INET {
            // sockaddr_in has its address where sockaddr_in6 has its flow label.
            return (Ipv4Addr::from(self.from.sin6_flowinfo.to_ne_bytes()), port).into();
        }
        v6.to_ipv4_mapped()
            .map_or(SocketAddrV6::new(v6, port, 0, self.from.sin6_scope_id).into(), |v4| (v4, port).into())
    }
}
