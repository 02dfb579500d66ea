//! What `tunhop sim run` simulates: a topology, or a radio scenario from YAML, with flags over either.

use std::path::Path;
use std::time::Duration;

use super::keys::{Flag, Keys, Sources};
use super::topology::{Quality, Topology};
use super::{ConfigError, routing};
use crate::olsr::{self, Flooding};
use crate::sim::{Flows, Link, Movement, Radio, Scenario, Setting};

const MAX_DURATION: Duration = Duration::from_secs(86_400);
/// Every pair's distance is worked out ten times a second.
const MAX_RADIO_NODES: u64 = 2000;
const MAX_METRES: f64 = 1e6;

/// Returns the nodes' ids too.
pub fn load(subject: &str, flags: Vec<Flag>) -> Result<(Scenario, Vec<String>), ConfigError> {
    let extension = Path::new(subject).extension().unwrap_or_default().to_ascii_lowercase();
    let file = (extension == "yaml" || extension == "yml").then(|| subject.into());
    let sources = Sources { flags, file, ..Sources::default() };
    let keys = &mut Keys::new(&sources)?.listed_in("docs/simulator.md");
    let (ids, setting) = if sources.file.is_some() {
        let nodes = keys.within("nodes", 50, 1..=MAX_RADIO_NODES)?;
        ((1..=nodes).map(|number| format!("n{number}")).collect(), Setting::Radio(radio(keys)?))
    } else {
        let topology = Topology::parse(subject)?;
        let links = links(&topology, keys.get("lossy", false)?);
        (topology.ids, Setting::Links(links))
    };
    let duration =
        keys.within("duration", Duration::from_secs(60), Duration::from_millis(1)..=MAX_DURATION)?;
    let within_run = Duration::ZERO..=duration;
    let mut rules = [
        ("overlay", Flooding::AnySelector),
        ("rfc", Flooding::FirstCopy),
        ("classical", Flooding::Classical),
    ];
    if sources.file.is_some() {
        rules.swap(0, 1);
    }
    let scenario = Scenario {
        nodes: ids.len(),
        setting,
        routing: olsr::Settings { flooding: keys.choice("flooding", &rules)?, ..routing::read(keys)? },
        flows: flows(keys, duration)?,
        duration,
        warm_up: keys.within("warm_up", Duration::ZERO, within_run.clone())?,
        start_within: keys.within("start_within", Duration::ZERO, within_run)?,
    };
    keys.refuse_unknown()?;
    Ok((scenario, ids))
}

fn links(topology: &Topology, is_lossy: bool) -> Vec<Link> {
    let link = |&(a, b): &(usize, usize)| match topology.qualities.get(&(a, b)) {
        Some(&Quality { cost, delivery }) if is_lossy => Link { ends: [a, b], cost, delivery },
        Some(&Quality { cost, .. }) => Link { cost, ..Link::perfect(a, b) },
        None => Link::perfect(a, b),
    };
    topology.links.iter().map(link).collect()
}

fn radio(keys: &mut Keys) -> Result<Radio, ConfigError> {
    let usual = Radio::default();
    let range = keys.within("radio.range", usual.range, 1.0..=MAX_METRES)?;
    let sensed = range * usual.carrier_sense_range / usual.range;
    let max_speed = keys.within("movement.max_speed", 0.0, 0.0..=1000.0)?;
    let min_pause = keys.within("movement.min_pause", Duration::ZERO, Duration::ZERO..=MAX_DURATION)?;
    Ok(Radio {
        area: [
            keys.within("area.width", usual.area[0], 1.0..=MAX_METRES)?,
            keys.within("area.height", usual.area[1], 1.0..=MAX_METRES)?,
        ],
        range,
        carrier_sense_range: keys.within("radio.carrier_sense_range", sensed, range..=3.0 * MAX_METRES)?,
        bit_rate: keys.within("radio.bit_rate", usual.bit_rate, 1000..=10_000_000_000)?,
        retries: keys.within("radio.retries", usual.retries.into(), 0..=255)? as u32,
        link_layer_detection: keys.get("radio.link_layer_detection", usual.link_layer_detection)?,
        movement: Movement {
            speed: keys.within("movement.min_speed", 0.0, 0.0..=max_speed)?..=max_speed,
            pause: min_pause..=keys.within("movement.max_pause", min_pause, min_pause..=MAX_DURATION)?,
        },
    })
}

fn flows(keys: &mut Keys, duration: Duration) -> Result<Flows, ConfigError> {
    let (usual, spans) = (Flows::NONE, Duration::from_millis(1)..=MAX_DURATION);
    let start = keys.within("flows.start", duration / 2, Duration::ZERO..=MAX_DURATION)?;
    Ok(Flows {
        count: keys.within("flows.count", 10, 0..=10_000)? as usize,
        interval: keys.within("flows.interval", usual.interval, spans.clone())?,
        size: keys.within("flows.size", usual.size as u64, 1..=1472)? as usize,
        start: start
            ..=start + keys.within("flows.start_within", Duration::ZERO, Duration::ZERO..=MAX_DURATION)?,
        duration: keys.within("flows.duration", MAX_DURATION, spans.clone())?,
        patience: keys.within("flows.patience", usual.patience, spans)?,
    })
}
