//! The queues that take reports from the packet threads to the control plane.
//!
//! There are three, so that a backlog of one kind cannot crowd out another:
//! - Probes and their replies pass everything else. Behind a backlog of routing messages they would be late,
//!   and a link that is lost for that makes still more routing messages.
//! - The other control frames come from authenticated neighbours.
//! - The remaining reports include handshake frames, which anyone can replay.

use tokio::sync::mpsc::{self, Receiver, Sender};

use crate::forward::Report;
use crate::overlay::{DropReason, is_probe_or_reply};

const PROBE_CAPACITY: usize = 1024;
const CONTROL_CAPACITY: usize = 4096;
const OTHER_CAPACITY: usize = 1024;

/// Makes the queues, and returns their two ends.
pub fn report_queues() -> (Reporter, Reports) {
    let (probe_sender, probes) = mpsc::channel(PROBE_CAPACITY);
    let (control_sender, control) = mpsc::channel(CONTROL_CAPACITY);
    let (other_sender, others) = mpsc::channel(OTHER_CAPACITY);
    let reporter = Reporter { probes: probe_sender, control: control_sender, others: other_sender };
    (reporter, Reports { probes, control, others })
}

/// The packet threads' end of the queues.
pub struct Reporter {
    probes: Sender<Report>,
    control: Sender<Report>,
    others: Sender<Report>,
}

impl Reporter {
    /// Queues a report without waiting, or drops it if its queue is full.
    pub fn send(&self, report: Report) -> Result<(), DropReason> {
        let queue = match &report {
            Report::Control { payload, .. } if is_probe_or_reply(payload) => &self.probes,
            Report::Control { .. } => &self.control,
            _ => &self.others,
        };
        queue.try_send(report).map_err(|_| DropReason::QueueFull)
    }
}

/// The control plane's end of the queues.
pub struct Reports {
    probes: Receiver<Report>,
    control: Receiver<Report>,
    others: Receiver<Report>,
}

impl Reports {
    /// Returns the probes and replies that are waiting now.
    pub fn waiting_probes(&mut self) -> impl Iterator<Item = Report> {
        (0..self.probes.len()).map_while(|_| self.probes.try_recv().ok())
    }

    /// Waits for the next report. It is cancel safe.
    pub async fn next(&mut self) -> Option<Report> {
        let control_or_other = async {
            tokio::select! {
                report = self.control.recv() => report,
                report = self.others.recv() => report,
            }
        };
        // Probes come first, so that no HELLO overtakes the probe that opens its link.
        tokio::select! {
            biased;
            report = self.probes.recv() => report,
            report = control_or_other => report,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;
    use std::sync::Arc;
    use std::time::Duration;

    use super::*;
    use crate::forward::firewall::Conntrack;
    use crate::forward::{Arrival, Forwarder, Run, Sink};
    use crate::node::{Node, Settings};
    use crate::overlay::{Session, Via};
    use crate::packet::Mergeable;
    use crate::packet::{Ecn, Offload};
    use crate::testing::{identity, secret};
    use crate::time::Time;
    use crate::trust::Entropy;

    /// A sink that keeps only the reports.
    #[derive(Default)]
    struct Collected(Vec<Report>);

    impl Sink for Collected {
        fn transmit(&mut self, _: &[u8], _: &[Run]) {}

        fn deliver(&mut self, _: Offload, _: &[u8]) {}

        fn report(&mut self, report: Report) {
            self.0.push(report);
        }
    }

    /// Has one node dial another, and returns the session and the path of the first control frame.
    fn handshake() -> (Arc<Session>, Via) {
        let secret = secret();
        let endpoint = |index: usize| SocketAddr::from(([192, 0, 2, 1 + index as u8], 6980));
        let mut now = Time::ZERO;
        let mut nodes = [1, 2].map(|number| {
            Node::new(
                now,
                identity(&secret, number),
                Settings::default(),
                Entropy::new([number as u8; 32]),
                Arc::default(),
            )
        });
        let conntrack = Arc::new(Conntrack::new(Default::default()));
        let mut forwarder = Forwarder::new(Arc::default(), conntrack, 6980, Mergeable::Tcp);
        nodes[0].set_peers(now, vec![vec![endpoint(1)]]);
        for (from, to) in [(0, 1), (1, 0)].into_iter().cycle().take(1000) {
            now = now + Duration::from_millis(1);
            nodes[from].handle_timeout(now);
            while let Some(mut datagram) = nodes[from].poll_transmit() {
                let arrival = Arrival { now, from: endpoint(from).into(), ecn: Ecn::default() };

                let mut reports = Collected::default();
                nodes[to].poll_table();
                forwarder.inbound_datagram(nodes[to].table(), arrival, &mut datagram.frame, &mut reports);
                for report in reports.0 {
                    match report {
                        Report::Control { session, via, .. } => return (session, via),
                        report => nodes[to].handle_report(now, report),
                    }
                }
            }
        }
        panic!("the nodes made no session");
    }

    #[test]
    fn a_probe_passes_full_queues_of_other_reports() {
        let (session, via) = handshake();
        let control = |payload: [u8; 1]| Report::Control {
            session: session.clone(),
            via,
            payload: payload.into(),
            arrived: Time::ZERO,
        };
        let mut payloads = (0..=u8::MAX).map(|message_type| [message_type]);
        let probe = payloads.clone().find(|payload| is_probe_or_reply(payload)).unwrap();
        let not_probe = payloads.find(|payload| !is_probe_or_reply(payload)).unwrap();
        let (reporter, mut reports) = report_queues();
        for _ in 0..CONTROL_CAPACITY {
            assert_eq!(reporter.send(control(not_probe)), Ok(()));
        }
        assert_eq!(reporter.send(control(not_probe)), Err(DropReason::QueueFull));
        for _ in 0..OTHER_CAPACITY {
            assert_eq!(reporter.send(Report::Handshake { via, frame: Vec::new() }), Ok(()));
        }

        // A fair choice between the queues would put one probe first by chance, but not all of these.
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        for _ in 0..64 {
            assert_eq!(reporter.send(control(probe)), Ok(()));
            let Some(Report::Control { payload, .. }) = runtime.block_on(reports.next()) else {
                panic!("a handshake frame came before the probe");
            };
            assert_eq!(payload, probe);
        }
    }
}
