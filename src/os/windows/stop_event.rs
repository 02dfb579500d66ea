//! The named event that takes the place of SIGTERM. Each node has one, which its owner may set.

use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};

use windows_sys::Win32::System::Threading::{
    CreateEventW, EVENT_MODIFY_STATE, INFINITE, OpenEventW, SetEvent, WaitForSingleObject,
};

use super::inspection::start_time;
use super::security::Descriptor;
use super::win32::{check, own, wide};

pub struct StopEvent(OwnedHandle);

impl StopEvent {
    /// Makes this process's event, or opens it if it has been made.
    pub fn of_this_process() -> io::Result<Self> {
        let descriptor = Descriptor::private()?;
        let name = name_for(std::process::id());
        let stays_set = true.into();
        // SAFETY: the name ends in a zero, the descriptor outlives the call, and the handle is new.
        unsafe { own(CreateEventW(&descriptor.attributes(), stays_set, false.into(), name.as_ptr())) }
            .map(Self)
    }

    pub fn of(pid: u32) -> io::Result<Self> {
        // SAFETY: the name ends in a zero, and the handle is new.
        unsafe { own(OpenEventW(EVENT_MODIFY_STATE, false.into(), name_for(pid).as_ptr())) }.map(Self)
    }

    pub fn set(&self) -> io::Result<()> {
        // SAFETY: the handle is open.
        check(unsafe { SetEvent(self.0.as_raw_handle()) })
    }

    pub fn wait(&self) {
        // SAFETY: the handle is open.
        unsafe { WaitForSingleObject(self.0.as_raw_handle(), INFINITE) };
    }
}

/// The name is global, since a service runs in another session. With the start time in it, no other user can
/// make the event beforehand.
fn name_for(pid: u32) -> Vec<u16> {
    wide(format!(r"Global\tunhop-stop-{pid}-{}", start_time(pid).unwrap_or_default()))
}
