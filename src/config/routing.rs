//! The `routing` section. The constants of RFC 3626 section 18 are keys under their own names, in lower case.

use std::time::Duration;

use super::ConfigError;
use super::keys::Keys;
use crate::olsr::{HysteresisSettings, Metric, Mode, Period, Settings, TcRedundancy, Timers};

const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// The longest interval, three of which still fit the Vtime field.
const MAX_INTERVAL: Duration = Duration::from_secs(1200);
/// The longest holding time, which is just within the range of the Vtime field.
const MAX_HOLD: Duration = Duration::from_secs(3900);
const MIN_ROUTE_HOLD: Duration = Duration::from_secs(1);
const MAX_CLUSTER_RADIUS: u64 = 6;
/// The highest willingness (section 18.8).
const WILL_ALWAYS: u64 = 7;
const MAX_MPR_COVERAGE: u64 = 255;

pub fn read(keys: &mut Keys) -> Result<Settings, ConfigError> {
    let default = Settings::default();
    let mode = keys.choice("routing.mode", &Mode::ALL)?;
    let metric = keys.choice("routing.metric", &Metric::ALL)?;
    let timers = keys.choice("routing.timers", &Timers::ALL)?;
    let cluster_radius =
        keys.within("routing.cluster_radius", u64::from(default.cluster_radius), 1..=MAX_CLUSTER_RADIUS)?;
    let route_hold_time =
        keys.within("routing.route_hold_time", default.route_hold_time, MIN_ROUTE_HOLD..=MAX_HOLD)?;
    let willingness = keys.within("routing.willingness", u64::from(default.willingness), 0..=WILL_ALWAYS)?;

    let hello = hello_period(keys, default.hello.interval)?;
    let tc = period(keys, "routing.tc_interval", "routing.top_hold_time", default.tc.interval)?;
    let mid = period(keys, "routing.mid_interval", "routing.mid_hold_time", tc.interval)?;
    let hna = period(keys, "routing.hna_interval", "routing.hna_hold_time", tc.interval)?;
    let shortest_interval = hello.interval.min(tc.interval).min(mid.interval).min(hna.interval);

    Ok(Settings {
        mode,
        metric,
        timers,
        cluster_radius: cluster_radius as u8,
        route_hold_time,
        willingness: willingness as u8,
        hello,
        tc,
        mid,
        hna,
        dup_hold_time: interval(keys, "routing.dup_hold_time", default.dup_hold_time)?,
        max_jitter: max_jitter(keys, shortest_interval)?,
        tc_redundancy: tc_redundancy(keys)?,
        mpr_coverage: keys.within("routing.mpr_coverage", 1, 1..=MAX_MPR_COVERAGE)? as usize,
        hysteresis: hysteresis(keys)?,
        ..default
    })
}

/// Reads the period of HELLOs. Their holding time follows REFRESH_INTERVAL, not HELLO_INTERVAL (section
/// 18.3).
fn hello_period(keys: &mut Keys, default_interval: Duration) -> Result<Period, ConfigError> {
    let interval = interval(keys, "routing.hello_interval", default_interval)?;
    let refresh_interval = keys.checked(
        "routing.refresh_interval",
        interval,
        |refresh| (interval..=MAX_INTERVAL).contains(refresh),
        "from hello_interval to 1200s",
    )?;
    Ok(Period { interval, hold: hold_time(keys, "routing.neighb_hold_time", refresh_interval)? })
}

/// Reads how often one type of message is sent, and how long its content is valid.
fn period(
    keys: &mut Keys,
    interval_key: &'static str,
    hold_key: &'static str,
    default_interval: Duration,
) -> Result<Period, ConfigError> {
    let interval = interval(keys, interval_key, default_interval)?;
    Ok(Period { interval, hold: hold_time(keys, hold_key, interval)? })
}

fn interval(keys: &mut Keys, key: &'static str, default: Duration) -> Result<Duration, ConfigError> {
    let is_valid = |interval: &Duration| (MIN_INTERVAL..=MAX_INTERVAL).contains(interval);
    keys.checked(key, default, is_valid, "from 100ms to 1200s")
}

/// Reads the holding time of what is refreshed every `interval`.
fn hold_time(keys: &mut Keys, key: &'static str, interval: Duration) -> Result<Duration, ConfigError> {
    let rule = format!("longer than its interval of {}s, and at most 3900s", interval.as_secs_f64());
    keys.checked(key, Period::every(interval).hold, |&hold| interval < hold && hold <= MAX_HOLD, &rule)
}

/// Reads MAXJITTER, whose default is a quarter of the interval (section 18.9).
fn max_jitter(keys: &mut Keys, shortest_interval: Duration) -> Result<Duration, ConfigError> {
    keys.checked(
        "routing.maxjitter",
        shortest_interval / 4,
        |&jitter| jitter <= shortest_interval / 2,
        "at most half of the shortest interval",
    )
}

/// Reads TC_REDUNDANCY, by the numbers of section 15.1.
fn tc_redundancy(keys: &mut Keys) -> Result<TcRedundancy, ConfigError> {
    match keys.get::<u64>("routing.tc_redundancy", 0)? {
        0 => Ok(TcRedundancy::Selectors),
        1 => Ok(TcRedundancy::SelectorsAndMprs),
        2 => Ok(TcRedundancy::AllNeighbors),
        _ => Err(keys.fault("routing.tc_redundancy", "must be 0, 1 or 2")),
    }
}

/// Reads the link hysteresis of section 14. Its keys are checked even if it is off.
fn hysteresis(keys: &mut Keys) -> Result<Option<HysteresisSettings>, ConfigError> {
    let default = HysteresisSettings::default();
    let is_on = keys.get("routing.hysteresis", false)?;
    let high = fraction(keys, "routing.hyst_threshold_high", default.high)?;
    let low = keys.checked(
        "routing.hyst_threshold_low",
        default.low.min(high),
        |low| (0.0..=high).contains(low),
        "from 0 to hyst_threshold_high",
    )?;
    let scaling = fraction(keys, "routing.hyst_scaling", default.scaling)?;
    Ok(if is_on { Some(HysteresisSettings { high, low, scaling }) } else { None })
}

fn fraction(keys: &mut Keys, key: &'static str, default: f64) -> Result<f64, ConfigError> {
    keys.checked(key, default, |&value| 0.0 < value && value < 1.0, "between 0 and 1")
}
