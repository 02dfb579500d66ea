//! The events that stop a node. Windows has none that asks for a reload.

use std::io;

use tokio::signal::windows::{self, CtrlBreak, CtrlC, CtrlClose};
use tokio::sync::watch;

use super::stop_event::StopEvent;
use crate::os::Signal;

/// The handlers of the console's events and of the stop event.
pub struct Signals {
    interrupt: CtrlC,
    control_break: CtrlBreak,
    console_closed: CtrlClose,
    /// Its sender is dropped when the stop event is set.
    stop: watch::Receiver<()>,
}

impl Signals {
    pub fn new() -> io::Result<Self> {
        let event = StopEvent::of_this_process()?;
        let (sender, stop) = watch::channel(());
        std::thread::Builder::new().name("stop".into()).spawn(move || {
            event.wait();
            drop(sender);
        })?;
        Ok(Self {
            interrupt: windows::ctrl_c()?,
            control_break: windows::ctrl_break()?,
            console_closed: windows::ctrl_close()?,
            stop,
        })
    }

    /// Waits for the next signal. It is cancel safe.
    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.control_break.recv() => {}
            _ = self.console_closed.recv() => {}
            _ = self.stop.changed() => {}
        }
        Signal::Stop
    }
}
