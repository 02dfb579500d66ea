//! Passing descriptors over a Unix socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// The kernel's SCM_MAX_FD. With less room, descriptors could arrive that we would never see or close.
const MOST: usize = 253;

/// Sends them with one byte.
pub fn send(socket: impl AsFd, descriptors: &[BorrowedFd]) -> io::Result<()> {
    let raw: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    sendmsg::<()>(
        socket.as_fd().as_raw_fd(),
        &[IoSlice::new(b"\n")],
        &[ControlMessage::ScmRights(&raw)],
        MsgFlags::MSG_NOSIGNAL,
        None,
    )?;
    Ok(())
}

pub fn receive(socket: impl AsFd) -> io::Result<Vec<OwnedFd>> {
    let (mut byte, mut room) = ([0], nix::cmsg_space!([RawFd; MOST]));
    let mut buffers = [IoSliceMut::new(&mut byte)];
    let message =
        recvmsg::<()>(socket.as_fd().as_raw_fd(), &mut buffers, Some(&mut room), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let raw = message
        .cmsgs()?
        .flat_map(|control| if let ControlMessageOwned::ScmRights(raw) = control { raw } else { Vec::new() });
    // SAFETY: the kernel has just made these descriptors for us.
    Ok(raw.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect())
}

/// A descriptor that becomes readable when this process has ended (pidfd_open(2)).
pub fn of_this_process() -> io::Result<OwnedFd> {
    // SAFETY: the call takes two integers, and what it returns is a new descriptor unless it fails.
    unsafe {
        Ok(OwnedFd::from_raw_fd(nix::Error::result(libc::syscall(
            libc::SYS_pidfd_open,
            std::process::id(),
            0,
        ))? as RawFd))
    }
}
