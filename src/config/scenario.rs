//! What `tunhop sim run` simulates: a topology, or a radio scenario from YAML, with flags over either.
//!
//! docs/simulator.md describes each key.

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use super::keys::Keys;
use super::sources::{Flag, Sources};
use super::topology::{Quality, Topology, numbered_ids};
use super::{ConfigError, routing};
use crate::olsr::{self, Flooding, Timers};
use crate::sim::{Flows, Link, MediumKind, Movement, Protocol, Radio, Scenario, Transport};

const DEFAULT_DURATION: Duration = Duration::from_secs(60);
const MAX_DURATION: Duration = Duration::from_hours(24);
const ANY_TIME: RangeInclusive<Duration> = Duration::ZERO..=MAX_DURATION;
const POSITIVE_TIME: RangeInclusive<Duration> = Duration::from_millis(1)..=MAX_DURATION;

const DEFAULT_RADIO_NODES: u64 = 50;
/// The limit is low because the distance of every pair is worked out ten times a second.
const MAX_RADIO_NODES: u64 = 2000;
const MAX_METRES: f64 = 1e6;
const MAX_CARRIER_SENSE_METRES: f64 = 3.0 * MAX_METRES;
const MAX_METRES_PER_SECOND: f64 = 1000.0;
const BIT_RATES: RangeInclusive<u64> = 1000..=10_000_000_000;
const MAX_RETRIES: u64 = 255;

const DEFAULT_FLOWS: u64 = 10;
const MAX_FLOWS: u64 = 10_000;
/// The UDP payload that fills an Ethernet frame.
const MAX_PAYLOAD: u64 = 1472;
/// The data in a TCP segment: from the least that every host takes, to what fills an Ethernet frame.
const SEGMENT_SIZES: RangeInclusive<u64> = 524..=1448;
const DEFAULT_SEGMENT_SIZE: u64 = 1000;

const OVERLAY_FLOODING: (&str, Flooding) = ("overlay", Flooding::AnySelector);
const RFC_FLOODING: (&str, Flooding) = ("rfc", Flooding::FirstCopy);
const CLASSICAL_FLOODING: (&str, Flooding) = ("classical", Flooding::Classical);

/// Loads `subject`, which is a YAML file or a topology. Returns the scenario, and the ids of its nodes.
pub fn load(subject: &str, flags: Vec<Flag>) -> Result<(Scenario, Vec<String>), ConfigError> {
    let is_radio = is_yaml_file(subject);
    let file = if is_radio { Some(subject.into()) } else { None };
    let sources = Sources { flags, file, ..Sources::default() };
    let keys = &mut Keys::new(&sources, "docs/simulator.md")?;

    if is_radio && keys.is_file_empty() {
        return Err(ConfigError::new(format_args!(
            "{subject} is empty; a scenario needs a key such as `nodes: 50`"
        )));
    }
    refuse_keys_of_other_medium(keys, is_radio)?;
    let (ids, medium) = if is_radio {
        let nodes = keys.within("nodes", DEFAULT_RADIO_NODES, 1..=MAX_RADIO_NODES)?;
        (numbered_ids(nodes as usize), MediumKind::Radio(radio(keys)?))
    } else {
        let topology = Topology::parse(subject)?;
        let links = links(keys, &topology)?;
        (topology.ids, MediumKind::Links(links))
    };
    let duration = keys.within("duration", DEFAULT_DURATION, POSITIVE_TIME)?;
    // The first choice is the default.
    let flooding_choices = if is_radio {
        [RFC_FLOODING, OVERLAY_FLOODING, CLASSICAL_FLOODING]
    } else {
        [OVERLAY_FLOODING, RFC_FLOODING, CLASSICAL_FLOODING]
    };
    let flooding = keys.choice("flooding", &flooding_choices)?;
    let protocol = keys.choice("protocol", &Protocol::ALL)?;
    let triggers_tcs = keys.get("triggered_tcs", false)?;
    let routing = olsr::Settings { flooding, triggers_tcs, ..routing::read(keys)? };
    // The RFC's timers are for comparing with the RFC and the papers, which have no signatures.
    let signing = keys.get("signing", routing.timers == Timers::Adaptive)?;
    let scenario = Scenario {
        nodes: ids.len(),
        medium,
        protocol,
        routing,
        signing: signing && protocol == Protocol::Tunhop,
        flows: flows(keys, duration, is_radio)?,
        duration,
        warm_up: keys.within("warm_up", Duration::ZERO, Duration::ZERO..=duration)?,
        start_within: keys.within("start_within", Duration::ZERO, Duration::ZERO..=duration)?,
    };
    keys.refuse_unknown()?;
    Ok((scenario, ids))
}

/// Refuses a flag that is for the other kind of medium, which would otherwise be called unknown.
fn refuse_keys_of_other_medium(keys: &Keys, is_radio: bool) -> Result<(), ConfigError> {
    let (sections, what) = if is_radio {
        (&["lossy"][..], "is for a NetJSON file, and this is a radio scenario")
    } else {
        (
            &["nodes", "area", "radio", "movement"][..],
            "is for a radio scenario in a .yaml file, and this is a topology",
        )
    };
    let is_misplaced =
        |flag: &&Flag| flag.key.split('.').next().is_some_and(|section| sections.contains(&section));
    match keys.sources().flags.iter().find(is_misplaced) {
        Some(flag) => Err(keys.fault(&flag.key, what)),
        None => Ok(()),
    }
}

fn is_yaml_file(subject: &str) -> bool {
    let extension = Path::new(subject).extension().unwrap_or_default().to_ascii_lowercase();
    extension == "yaml" || extension == "yml"
}

/// Returns the topology's links with their costs. They lose packets only if the key `lossy` is set.
fn links(keys: &mut Keys, topology: &Topology) -> Result<Vec<Link>, ConfigError> {
    let is_lossy = keys.get("lossy", false)?;
    let link = |&(a, b): &(usize, usize)| match topology.qualities.get(&(a, b)) {
        Some(&Quality { cost, delivery }) if is_lossy => Link { ends: [a, b], cost, delivery },
        Some(&Quality { cost, .. }) => Link { cost, ..Link::perfect(a, b) },
        None => Link::perfect(a, b),
    };
    Ok(topology.links.iter().map(link).collect())
}

/// Reads the sections `area`, `radio` and `movement`.
fn radio(keys: &mut Keys) -> Result<Radio, ConfigError> {
    let default = Radio::default();
    let [default_width, default_height] = default.area;
    let range = keys.within("radio.range", default.range, 1.0..=MAX_METRES)?;
    // The default keeps its proportion to the range.
    let default_sense_range = range * default.carrier_sense_range / default.range;
    let max_speed = keys.within("movement.max_speed", 0.0, 0.0..=MAX_METRES_PER_SECOND)?;
    let min_pause = keys.within("movement.min_pause", Duration::ZERO, ANY_TIME)?;
    let width = keys.within("area.width", default_width, 1.0..=MAX_METRES)?;
    let height = keys.within("area.height", default_height, 1.0..=MAX_METRES)?;
    let carrier_sense_range =
        keys.within("radio.carrier_sense_range", default_sense_range, range..=MAX_CARRIER_SENSE_METRES)?;
    let bit_rate = keys.within("radio.bit_rate", default.bit_rate, BIT_RATES)?;
    let retries = keys.within("radio.retries", default.retries.into(), 0..=MAX_RETRIES)?;
    let link_layer_detection = keys.get("radio.link_layer_detection", default.link_layer_detection)?;
    let is_up_to_max = |speed: &f64| (0.0..=max_speed).contains(speed);
    let min_speed =
        keys.checked("movement.min_speed", 0.0, is_up_to_max, "from 0 to `movement.max_speed`")?;
    let max_pause = keys.within("movement.max_pause", min_pause, min_pause..=MAX_DURATION)?;
    Ok(Radio {
        area: [width, height],
        range,
        carrier_sense_range,
        bit_rate,
        retries: retries as u32,
        link_layer_detection,
        movement: Movement { speed: min_speed..=max_speed, pause: min_pause..=max_pause },
    })
}

/// Reads the `flows` section. By default the flows start halfway through the run, and last to its end.
fn flows(keys: &mut Keys, run_duration: Duration, is_radio: bool) -> Result<Flows, ConfigError> {
    let default = Flows::NONE;
    let start = keys.within("flows.start", run_duration / 2, ANY_TIME)?;
    let count = keys.within("flows.count", DEFAULT_FLOWS, 0..=MAX_FLOWS)?;
    let interval = keys.within("flows.interval", default.interval, POSITIVE_TIME)?;
    let transport = keys.choice("flows.transport", &[("udp", Transport::Udp), ("tcp", Transport::Tcp)])?;
    let size = match transport {
        Transport::Udp => keys.within("flows.size", default.size as u64, 1..=MAX_PAYLOAD)?,
        Transport::Tcp if is_radio => {
            let rule = format!(
                "from {} to {} with TCP, as the data in a segment",
                SEGMENT_SIZES.start(),
                SEGMENT_SIZES.end()
            );
            keys.checked("flows.size", DEFAULT_SEGMENT_SIZE, |size| SEGMENT_SIZES.contains(size), &rule)?
        }
        Transport::Tcp => {
            return Err(ConfigError::new(format_args!(
                "`flows.transport: tcp` needs a radio scenario, because a topology's links have no rate to fill"
            )));
        }
    };
    let start_within = keys.within("flows.start_within", Duration::ZERO, ANY_TIME)?;
    Ok(Flows {
        count: count as usize,
        transport,
        interval,
        size: size as usize,
        start: start..=start + start_within,
        duration: keys.within("flows.duration", MAX_DURATION, POSITIVE_TIME)?,
        patience: keys.within("flows.patience", default.patience, POSITIVE_TIME)?,
    })
}
