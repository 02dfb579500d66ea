//! Formats the simulator's figures for people to read.

/// Formats a value with three significant digits, or with all of its whole part. Below 1 it has three
/// decimals.
pub fn rounded(value: f64) -> String {
    let decimals = match value.abs() {
        100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}
