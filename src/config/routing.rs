//! The `routing` section: RFC 3626 section 18 under its own names, in lower case.

use std::time::Duration;

use super::ConfigError;
use super::keys::Keys;
use crate::olsr::{HysteresisSettings, Metric, Mode, Period, Settings, TcRedundancy, Timers};

/// The range of the Vtime field, with room for three intervals.
const INTERVALS: std::ops::RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(1200);
const MAX_HOLD: Duration = Duration::from_secs(3900);

pub fn read(keys: &mut Keys) -> Result<Settings, ConfigError> {
    let rfc = Settings::default();
    let mode = keys.choice("routing.mode", &Mode::ALL)?;
    let metric = keys.choice("routing.metric", &Metric::ALL)?;
    let timers = keys.choice("routing.timers", &Timers::ALL)?;
    let cluster_radius = keys.within("routing.cluster_radius", u64::from(rfc.cluster_radius), 1..=6)?;
    let route_hold_time =
        keys.within("routing.route_hold_time", rfc.route_hold_time, Duration::from_secs(1)..=MAX_HOLD)?;
    let willingness = keys.within("routing.willingness", u64::from(rfc.willingness), 0..=7)?;

    let hello_interval = interval(keys, "routing.hello_interval", rfc.hello.interval)?;
    let rule = "from hello_interval to 1200s";
    let refresh = keys.checked(
        "routing.refresh_interval",
        hello_interval,
        |span| (hello_interval..=*INTERVALS.end()).contains(span),
        rule,
    )?;
    let hello = Period { interval: hello_interval, hold: hold(keys, "routing.neighb_hold_time", refresh)? };
    let tc = period(keys, "routing.tc_interval", "routing.top_hold_time", rfc.tc.interval)?;
    let mid = period(keys, "routing.mid_interval", "routing.mid_hold_time", tc.interval)?;
    let hna = period(keys, "routing.hna_interval", "routing.hna_hold_time", tc.interval)?;
    let shortest =
        [hello, tc, mid, hna].iter().fold(Duration::MAX, |shortest, period| shortest.min(period.interval));

    let redundancies = [TcRedundancy::Selectors, TcRedundancy::SelectorsAndMprs, TcRedundancy::AllNeighbors];
    Ok(Settings {
        mode,
        cluster_radius: cluster_radius as u8,
        route_hold_time,
        timers,
        metric,
        hello,
        tc,
        mid,
        hna,
        willingness: willingness as u8,
        dup_hold_time: interval(keys, "routing.dup_hold_time", rfc.dup_hold_time)?,
        max_jitter: keys.checked(
            "routing.maxjitter",
            shortest / 4,
            |&span| span <= shortest / 2,
            "at most half of the shortest interval",
        )?,
        tc_redundancy: redundancies
            [keys.checked("routing.tc_redundancy", 0, |&value: &u64| value <= 2, "0, 1 or 2")? as usize],
        mpr_coverage: keys.within("routing.mpr_coverage", 1, 1..=255u64)? as usize,
        hysteresis: hysteresis(keys)?,
        ..rfc
    })
}

fn interval(keys: &mut Keys, key: &'static str, default: Duration) -> Result<Duration, ConfigError> {
    keys.checked(key, default, |span| INTERVALS.contains(span), "from 100ms to 1200s")
}

fn hold(keys: &mut Keys, key: &'static str, interval: Duration) -> Result<Duration, ConfigError> {
    let rule = format!("longer than its interval of {}s, and at most 3900s", interval.as_secs_f64());
    keys.checked(key, Period::every(interval).hold, |&span| span > interval && span <= MAX_HOLD, &rule)
}

fn period(
    keys: &mut Keys,
    interval_key: &'static str,
    hold_key: &'static str,
    default: Duration,
) -> Result<Period, ConfigError> {
    let interval = interval(keys, interval_key, default)?;
    Ok(Period { interval, hold: hold(keys, hold_key, interval)? })
}

fn hysteresis(keys: &mut Keys) -> Result<Option<HysteresisSettings>, ConfigError> {
    let (is_on, rfc) = (keys.get("routing.hysteresis", false)?, HysteresisSettings::default());
    let is_fraction = |&value: &f64| value > 0.0 && value < 1.0;
    let high = keys.checked("routing.hyst_threshold_high", rfc.high, is_fraction, "between 0 and 1")?;
    let low = keys.checked(
        "routing.hyst_threshold_low",
        rfc.low.min(high),
        |low| (0.0..=high).contains(low),
        "from 0 to hyst_threshold_high",
    )?;
    let scaling = keys.checked("routing.hyst_scaling", rfc.scaling, is_fraction, "between 0 and 1")?;
    Ok(is_on.then_some(HysteresisSettings { high, low, scaling }))
}
