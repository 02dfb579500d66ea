//! Stops other processes, with signals.

use nix::sys::signal::{self, Signal};
use nix::unistd::Pid;

pub fn may_stop(pid: u32) -> bool {
    signal::kill(Pid::from_raw(pid as i32), None).is_ok()
}

pub fn ask_to_stop(pid: u32) {
    send(pid, Signal::SIGTERM);
}

pub fn kill(pid: u32) {
    send(pid, Signal::SIGKILL);
}

fn send(pid: u32, signal: Signal) {
    // A suspended process handles no signal until it is continued.
    for signal in [signal, Signal::SIGCONT] {
        signal::kill(Pid::from_raw(pid as i32), signal).ok();
    }
}
