//! Sends many runs of datagrams with one sendmmsg(2). The kernel cuts each run up (UDP_SEGMENT).

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

use socket2::SockAddr;

use super::control_messages::ControlMessages;
use super::socket::UdpSocket;
use crate::os::datagrams::Outgoing;

/// The most runs that one call sends.
const CAPACITY: usize = 64;

const NO_FLAGS: usize = 0;
/// An interface index of zero in an `in_pktinfo` or `in6_pktinfo`, which leaves the choice to the kernel.
const ANY_INTERFACE: u32 = 0;
/// The last field of an `in_pktinfo`, which the kernel ignores when it sends.
const UNUSED_DESTINATION: [u8; 4] = [0; 4];

/// Returns the control messages that carry the options of `run`.
///
/// Linux takes IPv4 addresses and options on a dual-stack socket, so only `to` decides their family.
fn control_messages(run: &Outgoing) -> ControlMessages {
    let mut messages = ControlMessages::EMPTY;
    if run.bytes.len() > run.stride {
        messages.push(libc::SOL_UDP, libc::UDP_SEGMENT, &[&(run.stride as u16).to_ne_bytes()]);
    }
    if run.traffic_class != 0 {
        let (level, kind) = if run.to.is_ipv4() {
            (libc::IPPROTO_IP, libc::IP_TOS)
        } else {
            (libc::IPPROTO_IPV6, libc::IPV6_TCLASS)
        };
        messages.push(level, kind, &[&i32::from(run.traffic_class).to_ne_bytes()]);
    }
    if let Some(hops) = run.hop_limit {
        let (level, kind) = if run.to.is_ipv4() {
            (libc::IPPROTO_IP, libc::IP_TTL)
        } else {
            (libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT)
        };
        messages.push(level, kind, &[&i32::from(hops).to_ne_bytes()]);
    }
    let link = run.link.unwrap_or(ANY_INTERFACE).to_ne_bytes();
    match run.from {
        Some(IpAddr::V4(from)) => {
            messages.push(libc::IPPROTO_IP, libc::IP_PKTINFO, &[&link, &from.octets(), &UNUSED_DESTINATION])
        }
        Some(IpAddr::V6(from)) => {
            messages.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &[&from.octets(), &link])
        }
        None => {}
    }
    messages
}

/// What the `mmsghdr` of one run points to.
struct Slot {
    to: SockAddr,
    bytes: libc::iovec,
    control: ControlMessages,
}

impl Slot {
    fn new(run: Outgoing) -> Self {
        Self {
            to: run.to.into(),
            bytes: libc::iovec { iov_base: run.bytes.as_ptr().cast_mut().cast(), iov_len: run.bytes.len() },
            control: control_messages(&run),
        }
    }

    /// Returns a header that points into this slot.
    fn header(&mut self) -> libc::mmsghdr {
        // SAFETY: all zeros is a valid `mmsghdr`.
        let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
        header.msg_hdr.msg_name = self.to.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = self.to.len();
        header.msg_hdr.msg_iov = &raw mut self.bytes;
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_control = self.control.bytes.as_mut_ptr().cast();
        header.msg_hdr.msg_controllen = self.control.length as _;
        header
    }
}

/// Reusable room for the arguments of sendmmsg. Its pointers are valid only within `send`.
pub struct Outbox {
    slots: Vec<Slot>,
    headers: Vec<libc::mmsghdr>,
}

// SAFETY: no pointer is read outside the call of `send` that wrote it.
unsafe impl Send for Outbox {}

impl Outbox {
    pub fn new() -> Self {
        Self { slots: Vec::with_capacity(CAPACITY), headers: Vec::with_capacity(CAPACITY) }
    }

    /// Sends as many of `runs` as one call takes. Returns how many were sent, or why the first was not.
    pub fn send<'a>(
        &mut self,
        socket: &UdpSocket,
        runs: impl Iterator<Item = Outgoing<'a>>,
    ) -> io::Result<usize> {
        self.slots.clear();
        self.slots.extend(runs.take(CAPACITY).map(Slot::new));
        self.headers.clear();
        self.headers.extend(self.slots.iter_mut().map(Slot::header));
        // On 64-bit processors, musl's function of this name makes one system call for each message.
        let mut send = || {
            // SAFETY: the headers point into `slots` and the runs' bytes, which outlive the call and are only
            // read.
            let sent = unsafe {
                libc::syscall(
                    libc::SYS_sendmmsg,
                    socket.as_fd().as_raw_fd(),
                    self.headers.as_mut_ptr(),
                    self.headers.len(),
                    NO_FLAGS,
                )
            };
            usize::try_from(sent).map_err(|_| io::Error::last_os_error())
        };
        match send() {
            // The error may be that of an earlier datagram, which ICMP has only now reported.
            Err(error) if !matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => send(),
            outcome => outcome,
        }
    }
}
