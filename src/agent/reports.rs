//! The queues from the packet threads to the control plane.

use tokio::sync::mpsc::{self, Receiver, Sender};

use crate::forward::Report;
use crate::overlay::{DropReason, is_probe_or_reply};

const CONTROL_FRAMES: usize = 4096;
const HANDSHAKE_FRAMES: usize = 1024;
const PROBE_FRAMES: usize = 1024;

/// Anyone can replay a handshake frame, so those queue apart and cannot crowd out a neighbour's.
/// So do probes: behind a backlog of routing messages they would be late, and a link lost makes more of those.
pub fn channel() -> (Reporter, Reports) {
    let (control, handshakes, probes) =
        (mpsc::channel(CONTROL_FRAMES), mpsc::channel(HANDSHAKE_FRAMES), mpsc::channel(PROBE_FRAMES));
    (
        Reporter { control: control.0, handshakes: handshakes.0, probes: probes.0 },
        Reports { control: control.1, handshakes: handshakes.1, probes: probes.1 },
    )
}

pub struct Reporter {
    control: Sender<Report>,
    handshakes: Sender<Report>,
    probes: Sender<Report>,
}

impl Reporter {
    pub fn send(&self, report: Report) -> Result<(), DropReason> {
        let queue = match &report {
            Report::Control { payload, .. } if is_probe_or_reply(payload) => &self.probes,
            Report::Control { .. } => &self.control,
            _ => &self.handshakes,
        };
        queue.try_send(report).map_err(|_| DropReason::QueueFull)
    }
}

pub struct Reports {
    control: Receiver<Report>,
    handshakes: Receiver<Report>,
    probes: Receiver<Report>,
}

impl Reports {
    pub async fn next(&mut self) -> Option<Report> {
        let others = async {
            tokio::select! {
                report = self.control.recv() => report,
                report = self.handshakes.recv() => report,
            }
        };
        // Probes first, so that no HELLO overtakes the probe that opens its link.
        tokio::select! {
            biased;
            report = self.probes.recv() => report,
            report = others => report,
        }
    }
}
