//! Sends many runs of datagrams with one sendmmsg; the kernel cuts each run up (UDP_SEGMENT).

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use socket2::SockAddr;

use super::UdpSocket;
use super::control_messages::ControlMessages;

const CAPACITY: usize = 64;

#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub to: SocketAddr,
    pub from: Option<IpAddr>,
    pub traffic_class: u8,
    pub hop_limit: Option<u8>,
    pub bytes: &'a [u8],
    /// `bytes` is several datagrams if it is longer than this.
    pub stride: usize,
}

impl Outgoing<'_> {
    /// Linux takes IPv4 addresses and options on a socket of both families, so only `to` decides.
    fn control_messages(&self) -> ControlMessages {
        let mut messages = ControlMessages::EMPTY;
        if self.bytes.len() > self.stride {
            messages.push(libc::SOL_UDP, libc::UDP_SEGMENT, &[&(self.stride as u16).to_ne_bytes()]);
        }
        if self.traffic_class != 0 {
            let (level, kind) = if self.to.is_ipv4() {
                (libc::IPPROTO_IP, libc::IP_TOS)
            } else {
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS)
            };
            messages.push(level, kind, &[&i32::from(self.traffic_class).to_ne_bytes()]);
        }
        if let Some(hops) = self.hop_limit {
            let (level, kind) = if self.to.is_ipv4() {
                (libc::IPPROTO_IP, libc::IP_TTL)
            } else {
                (libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT)
            };
            messages.push(level, kind, &[&i32::from(hops).to_ne_bytes()]);
        }
        // in_pktinfo and in6_pktinfo, with no interface named.
        match self.from {
            Some(IpAddr::V4(from)) => {
                messages.push(libc::IPPROTO_IP, libc::IP_PKTINFO, &[&[0; 4], &from.octets(), &[0; 4]])
            }
            Some(IpAddr::V6(from)) => {
                messages.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &[&from.octets(), &[0; 4]])
            }
            None => {}
        }
        messages
    }
}

/// Reusable room for the arguments of sendmmsg. Its pointers are valid only within `send`.
pub struct Outbox {
    parts: Vec<(SockAddr, libc::iovec, ControlMessages)>,
    headers: Vec<libc::mmsghdr>,
}

// SAFETY: no pointer is read outside the call of `send` that wrote it.
unsafe impl Send for Outbox {}

impl Outbox {
    pub fn new() -> Self {
        Self { parts: Vec::with_capacity(CAPACITY), headers: Vec::with_capacity(CAPACITY) }
    }

    /// Returns how many runs from the start were sent, or why the first was not.
    pub fn send<'a>(
        &mut self,
        socket: &UdpSocket,
        runs: impl Iterator<Item = Outgoing<'a>>,
    ) -> io::Result<usize> {
        self.parts.clear();
        self.parts.extend(runs.take(CAPACITY).map(|run| {
            let bytes =
                libc::iovec { iov_base: run.bytes.as_ptr().cast_mut().cast(), iov_len: run.bytes.len() };
            (run.to.into(), bytes, run.control_messages())
        }));
        self.headers.clear();
        self.headers.extend(self.parts.iter_mut().map(|(to, bytes, control)| {
            // SAFETY: all zeros is a valid `mmsghdr`.
            let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
            let message = &mut header.msg_hdr;
            (message.msg_name, message.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
            (message.msg_iov, message.msg_iovlen) = (bytes, 1);
            (message.msg_control, message.msg_controllen) =
                (control.bytes.as_mut_ptr().cast(), control.length as _);
            header
        }));
        // SAFETY: the headers point into `parts` and the runs' bytes, which outlive the call and are only read.
        let sent = unsafe {
            libc::sendmmsg(socket.0.as_raw_fd(), self.headers.as_mut_ptr(), self.headers.len() as _, 0)
        };
        usize::try_from(sent).map_err(|_| io::Error::last_os_error())
    }
}
