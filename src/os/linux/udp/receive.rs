//! Receives many runs of datagrams with one recvmmsg(2). The kernel joins the datagrams of a run (UDP_GRO).

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, SystemTime};

use super::control_messages::{ControlMessage, ControlMessages};
use super::socket::UdpSocket;
use crate::os::datagrams::Incoming;

/// The room for one run, which fits the longest. Memory is touched only as far as it is filled.
const SLOT_SIZE: usize = 1 << 16;
/// The most runs that one call receives. A node that falls behind fills them all, and a router
/// cannot spare 2 MB.
const SLOTS: usize = if cfg!(small) { 8 } else { 32 };

/// Returns how long ago the time in a `timeval` was. It is zero if the wall clock has been set back since.
fn age_of(timeval: &[u8]) -> Option<Duration> {
    const FIELD_SIZE: usize = size_of::<libc::c_long>();
    let ([seconds, micros], []) = timeval.as_chunks::<FIELD_SIZE>() else { return None };
    let [seconds, micros] = [seconds, micros].map(|&field| usize::from_ne_bytes(field) as u64);
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds) + Duration::from_micros(micros)).elapsed().ok()
}

/// What the `mmsghdr` of one run points to.
#[derive(Clone, Copy)]
struct Slot {
    /// The sender's address. This type is large enough for either family.
    from: libc::sockaddr_in6,
    bytes: libc::iovec,
    control: ControlMessages,
}

/// Reusable buffers for recvmmsg. Its pointers are valid only within `receive`.
pub struct Inbox {
    /// The bytes of the runs, `SLOT_SIZE` for each slot.
    buffer: Box<[u8]>,
    slots: Box<[Slot; SLOTS]>,
    headers: Box<[libc::mmsghdr; SLOTS]>,
}

// SAFETY: no pointer is read outside the call of `receive` that wrote it.
unsafe impl Send for Inbox {}

impl Inbox {
    /// The most runs that one `receive` returns.
    pub const CAPACITY: usize = SLOTS;

    pub fn new() -> Self {
        // SAFETY: a slot holds only integers and raw pointers, for which all zeros is valid.
        let slots = Box::new(unsafe { std::mem::zeroed() });
        // SAFETY: all zeros is a valid `mmsghdr`.
        let headers = Box::new(unsafe { std::mem::zeroed() });
        Self { buffer: vec![0; SLOTS * SLOT_SIZE].into(), slots, headers }
    }

    /// Returns a buffer, and up to `limit` runs that have arrived in it, without waiting.
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
        limit: usize,
    ) -> io::Result<(&mut [u8], impl Iterator<Item = Incoming>)> {
        let limit = limit.min(SLOTS);
        let slots = self.slots.iter_mut().zip(self.buffer.chunks_mut(SLOT_SIZE));
        for (header, (slot, bytes)) in self.headers[..limit].iter_mut().zip(slots) {
            slot.prepare(&mut header.msg_hdr, bytes);
        }
        // SAFETY: the first `limit` headers point to memory of ours, with its true sizes.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_fd().as_raw_fd(),
                self.headers.as_mut_ptr(),
                limit as _,
                0,
                std::ptr::null_mut(),
            )
        };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        let slots = self.slots.iter_mut().zip((0..).step_by(SLOT_SIZE));
        let runs = self.headers[..count].iter().zip(slots).map(|(header, (slot, start))| {
            slot.control.length = header.msg_hdr.msg_controllen as _;
            slot.incoming(start..start + header.msg_len as usize)
        });
        Ok((&mut self.buffer, runs))
    }
}

impl Slot {
    /// Points `header` at this slot, and at `bytes` for the data.
    fn prepare(&mut self, header: &mut libc::msghdr, bytes: &mut [u8]) {
        self.bytes = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        header.msg_name = (&raw mut self.from).cast();
        header.msg_namelen = size_of_val(&self.from) as _;
        header.msg_iov = &raw mut self.bytes;
        header.msg_iovlen = 1;
        header.msg_control = self.control.bytes.as_mut_ptr().cast();
        header.msg_controllen = self.control.bytes.len() as _;
    }

    /// Joins the received `bytes` with what the kernel wrote about them into this slot.
    fn incoming(&self, bytes: Range<usize>) -> Incoming {
        let mut run = Incoming {
            from: self.sender(),
            to: None,
            traffic_class: 0,
            stride: bytes.len(),
            bytes,
            waited: Duration::ZERO,
        };
        for ControlMessage { level, kind, data } in self.control.iter() {
            let as_int = data.first_chunk().copied().map_or(0, i32::from_ne_bytes);
            match (level, kind) {
                (libc::SOL_UDP, libc::UDP_GRO) => run.stride = as_int as usize,
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMP) => run.waited = age_of(data).unwrap_or_default(),
                (libc::IPPROTO_IP, libc::IP_TOS) => run.traffic_class = data.first().copied().unwrap_or(0),
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => run.traffic_class = as_int as u8,
                // The destination address ends an `in_pktinfo`, and starts an `in6_pktinfo`.
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    run.to = data.last_chunk().map(|&octets| Ipv4Addr::from(octets).into());
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    run.to = data.first_chunk().map(|&octets| Ipv6Addr::from(octets).to_canonical());
                }
                _ => {}
            }
        }
        run
    }

    /// Returns the sender's address. An IPv4 sender gets an IPv4 address on a socket of either family.
    fn sender(&self) -> SocketAddr {
        let port = u16::from_be(self.from.sin6_port);
        if i32::from(self.from.sin6_family) == libc::AF_INET {
            // A `sockaddr_in` has its address where a `sockaddr_in6` has its flow label.
            return (Ipv4Addr::from(self.from.sin6_flowinfo.to_ne_bytes()), port).into();
        }
        let v6 = Ipv6Addr::from(self.from.sin6_addr.s6_addr);
        match v6.to_ipv4_mapped() {
            Some(v4) => (v4, port).into(),
            None => SocketAddrV6::new(v6, port, 0, self.from.sin6_scope_id).into(),
        }
    }
}
