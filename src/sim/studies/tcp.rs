//! The evaluation's comparison of OLSR, AODV and DSR under TCP (section V.D).

use super::evaluation::{self, Contender, FLOWS, OVERHEAD, USUAL_SPEED};
use super::figure::Axes;
use super::setup::simulate;
use super::study::{Scale, Study, Trial};
use crate::sim::{Scenario, Transport};

pub const STUDY: Study = Study {
    name: "tcp",
    published: "Over OLSR more packets are sent and received than over AODV or DSR, and its overhead is flat and \
                lowest; that of AODV grows faster than that of DSR",
    trials,
};

const SENT: Axes = Axes { name: "sent", x: FLOWS, y: "Data segments sent" };
const RECEIVED: Axes = Axes { name: "received", x: FLOWS, y: "Data segments received" };
const GOODPUT: Axes = Axes { name: "goodput", x: FLOWS, y: "Read by all receivers, kB/s" };
const CONTROL: Axes = Axes { name: "overhead", x: FLOWS, y: OVERHEAD };
/// The paper gives no size, and this is the default of ns-2, which it used.
const SEGMENT_SIZE: usize = 1000;

fn trials(scale: Scale) -> Vec<Trial> {
    let mut trials = Vec::new();
    for &flows in evaluation::flow_counts(scale) {
        for contender in Contender::of_paper() {
            let mut scenario = contender.scenario(USUAL_SPEED, flows, scale);
            scenario.flows.transport = Transport::Tcp;
            scenario.flows.size = SEGMENT_SIZE;
            trials.push(trial(contender.name, flows as f64, scenario));
        }
    }
    trials
}

fn trial(series: &'static str, flows: f64, scenario: Scenario) -> Trial {
    Box::new(move |seed| {
        let report = simulate(scenario.clone(), seed);
        let rate = |bytes| evaluation::kilobytes_per_second(bytes, &report);
        vec![
            SENT.sample(series, flows, report.sent as f64),
            RECEIVED.sample(series, flows, report.delivered as f64),
            GOODPUT.sample(series, flows, rate(report.tcp_bytes.unwrap_or_default())),
            CONTROL.sample(series, flows, rate(report.control_bytes)),
        ]
    })
}
