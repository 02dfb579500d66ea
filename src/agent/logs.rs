//! Writes the log to standard error or a file, at a limited rate, so that the network cannot flood it.

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use portable_atomic::AtomicU64;
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber, warn};
use tracing_subscriber::Layer;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::log_file::LogFile;
use crate::os::host;
use crate::sync::lock;
use crate::time::TokenBucket;

/// Each log statement may write a burst of this many lines, and then one for each `SPACING`.
const BURST: u32 = 64;
const SPACING: Duration = Duration::from_secs(2);
/// A debug statement may write more, since one change can bring a line for every member of a large mesh.
const DEBUG_BURST: u32 = 4096;
const DEBUG_SPACING: Duration = Duration::from_millis(20);

/// The number of lines that the rate limit has suppressed since the log last said so.
static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Starts the process's log, in a file in `state_dir` if that is given.
/// Lines below `level` are left out before the rate limit sees them.
pub fn start(level: LevelFilter, format: Format, state_dir: Option<&Path>) {
    // A node runs from a state folder that it cannot write, and then has no log.
    let file = state_dir.and_then(|folder| LogFile::open(folder).ok());
    let writer = file.map_or(BoxMakeWriter::new(io::stderr), |file| BoxMakeWriter::new(Mutex::new(file)));
    let is_terminal = io::stderr().is_terminal();
    let is_journal = std::env::var_os("JOURNAL_STREAM").is_some() && !is_terminal && state_dir.is_none();
    let logger = tracing_subscriber::fmt()
        .with_writer(writer)
        .with_max_level(level)
        .with_target(false)
        .with_ansi(format == Format::Text && is_terminal && host::TERMINAL_HAS_COLORS)
        .log_internal_errors(false);
    match format {
        Format::Json => logger.json().flatten_event(true).finish().with(RateLimit::default()).init(),
        // The journal adds timestamps of its own.
        Format::Text if is_journal => logger.without_time().finish().with(RateLimit::default()).init(),
        Format::Text => logger.finish().with(RateLimit::default()).init(),
    }
}

/// Logs how many lines the rate limit has suppressed since the last call, if it has suppressed any.
pub fn log_suppressed() {
    let count = SUPPRESSED.swap(0, Relaxed);
    if count > 0 {
        warn!("{count} lines were left out of the log, because they came too fast");
    }
}

/// A token bucket for each log statement, so that a flood of one kind of line does not hide the others.
#[derive(Default)]
struct RateLimit(Mutex<HashMap<Identifier, TokenBucket>>);

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let statement = event.metadata();
        let is_debug = matches!(*statement.level(), Level::DEBUG | Level::TRACE);
        // Other crates' debug lines would drown ours, and nobody has checked them for secrets.
        if is_debug && !statement.target().starts_with(env!("CARGO_CRATE_NAME")) {
            return false;
        }
        let mut buckets = lock(&self.0);
        let bucket = buckets.entry(statement.callsite()).or_insert_with(|| {
            if is_debug {
                TokenBucket::new(DEBUG_SPACING, DEBUG_BURST)
            } else {
                TokenBucket::new(SPACING, BURST)
            }
        });
        let is_allowed = bucket.allow(host::now());
        if !is_allowed {
            SUPPRESSED.fetch_add(1, Relaxed);
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {

    use tracing::{debug, info};

    use super::*;
    use crate::testing::LogBuffer;

    /// Returns what `write` adds to a rate-limited log at `level`.
    fn log_of(level: Level, write: impl FnOnce()) -> String {
        let buffer = LogBuffer::default();
        let writer = buffer.clone();
        let logger = tracing_subscriber::fmt().with_writer(move || writer.clone()).with_max_level(level);
        let logger = logger.with_target(false).with_ansi(false).without_time();
        tracing::subscriber::with_default(logger.finish().with(RateLimit::default()), write);
        buffer.text()
    }

    /// This is one test, since the count of suppressed lines belongs to the whole process.
    #[test]
    fn the_rate_limit_depends_on_the_level() {
        let debug_lines = |count| {
            for number in 0..count {
                debug!(number, "route added");
            }
        };
        assert_eq!(log_of(Level::INFO, || debug_lines(2 * DEBUG_BURST)), "");
        assert_eq!(SUPPRESSED.load(Relaxed), 0, "lines below the level are not charged");
        assert_eq!(log_of(Level::DEBUG, || debug_lines(1000)).lines().count(), 1000);

        let log = log_of(Level::INFO, || {
            for _ in 0..BURST + 3 {
                info!("link up");
            }
            log_suppressed();
        });
        assert_eq!(log.matches("link up").count(), BURST as usize);
        assert!(log.contains("3 lines were left out"), "{log}");
    }

    #[test]
    fn the_debug_log_has_our_fields_and_no_lines_of_other_crates() {
        let log = log_of(Level::DEBUG, || {
            debug!(peer = %"bob", "beacon heard");
            debug!(target: "hyper", "request parsed");
        });
        assert_eq!(log, "DEBUG beacon heard peer=bob\n");
    }
}
