//! Passing file descriptors over a Unix socket (SCM_RIGHTS in unix(7)).

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// The most descriptors that the kernel passes in one message.
/// With less room than this, descriptors could arrive that we would never see or close.
const SCM_MAX_FD: usize = 253;

/// Sends `descriptors` along with one byte, since a stream socket passes none without data.
pub fn send(socket: impl AsFd, descriptors: &[BorrowedFd]) -> io::Result<()> {
    let raw: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let data = [IoSlice::new(b"\n")];
    let control = [ControlMessage::ScmRights(&raw)];
    sendmsg::<()>(socket.as_fd().as_raw_fd(), &data, &control, MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

/// Receives the descriptors of one `send`.
pub fn receive(socket: impl AsFd) -> io::Result<Vec<OwnedFd>> {
    let mut byte = [0];
    let mut data = [IoSliceMut::new(&mut byte)];
    let mut control = nix::cmsg_space!([RawFd; SCM_MAX_FD]);
    let message =
        recvmsg::<()>(socket.as_fd().as_raw_fd(), &mut data, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC)?;

    let mut descriptors = Vec::new();
    for control_message in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(raw) = control_message {
            // SAFETY: the kernel has just made these descriptors for us, so nothing else owns them.
            descriptors.extend(raw.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
    Ok(descriptors)
}

/// Returns a descriptor that becomes readable when this process has ended (pidfd_open(2)).
pub fn of_this_process() -> io::Result<OwnedFd> {
    const NO_FLAGS: libc::c_uint = 0;
    // SAFETY: pidfd_open takes two integers and no pointer.
    let result = unsafe { libc::syscall(libc::SYS_pidfd_open, std::process::id(), NO_FLAGS) };
    let fd = nix::Error::result(result)? as RawFd;
    // SAFETY: the call succeeded, so `fd` is a new descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Closes every descriptor but `kept`, and points the standard streams at /dev/null.
///
/// It is for the child of a fork that never returns to the code that owns the others.
pub fn close_all_but(kept: &[BorrowedFd]) {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for fd in open.into_iter().filter(|&fd| kept.iter().all(|kept| kept.as_raw_fd() != fd)) {
        nix::unistd::close(fd).ok();
    }
    // New descriptors take the lowest free numbers, which are those of the three streams.
    for _ in libc::STDIN_FILENO..=libc::STDERR_FILENO {
        std::mem::forget(std::fs::File::options().read(true).write(true).open("/dev/null"));
    }
}
