//! Notes the signals that would end this process, so that it can clean up first.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

pub fn defer() -> io::Result<()> {
    extern "C" fn record_interruption(_signal: libc::c_int) {
        INTERRUPTED.store(true, Relaxed);
    }
    let handler = SigHandler::Handler(record_interruption);
    let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

pub fn has_come() -> bool {
    INTERRUPTED.load(Relaxed)
}
