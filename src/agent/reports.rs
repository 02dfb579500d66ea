//! The queues from the packet threads to the control plane.

use tokio::sync::mpsc::{self, Receiver, Sender};

use crate::forward::Report;
use crate::overlay::DropReason;

const CONTROL_FRAMES: usize = 4096;
const HANDSHAKE_FRAMES: usize = 1024;

/// Anyone can replay a handshake frame, so those queue apart and cannot crowd out a neighbour's.
pub fn channel() -> (Reporter, Reports) {
    let (control, handshakes) = (mpsc::channel(CONTROL_FRAMES), mpsc::channel(HANDSHAKE_FRAMES));
    (
        Reporter { control: control.0, handshakes: handshakes.0 },
        Reports { control: control.1, handshakes: handshakes.1 },
    )
}

pub struct Reporter {
    control: Sender<Report>,
    handshakes: Sender<Report>,
}

impl Reporter {
    pub fn send(&self, report: Report) -> Result<(), DropReason> {
        let queue = if matches!(report, Report::Control { .. }) { &self.control } else { &self.handshakes };
        queue.try_send(report).map_err(|_| DropReason::QueueFull)
    }
}

pub struct Reports {
    control: Receiver<Report>,
    handshakes: Receiver<Report>,
}

impl Reports {
    pub async fn next(&mut self) -> Option<Report> {
        tokio::select! {
            report = self.control.recv() => report,
            report = self.handshakes.recv() => report,
        }
    }
}
