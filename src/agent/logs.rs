//! Where the log goes, and how much of it the network can cause.

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber, warn};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::os::host;
use crate::time::TokenBucket;

/// Of each kind of line: a burst, then one per spacing.
const BURST: u32 = 64;
const SPACING: Duration = Duration::from_secs(2);

static LEFT_OUT: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Default)]
struct Limiter(Mutex<HashMap<Identifier, TokenBucket>>);

impl<S: Subscriber> Layer<S> for Limiter {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let mut limits = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let limit =
            limits.entry(event.metadata().callsite()).or_insert_with(|| TokenBucket::new(SPACING, BURST));
        let is_allowed = limit.allow(host::now());
        LEFT_OUT.fetch_add((!is_allowed).into(), Relaxed);
        is_allowed
    }
}

pub fn start(level: LevelFilter, format: Format) {
    let logger = tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(level).with_target(false);
    let logger =
        logger.with_ansi(format == Format::Text && io::stderr().is_terminal()).log_internal_errors(false);
    match format {
        Format::Json => logger.json().flatten_event(true).finish().with(Limiter::default()).init(),
        // The journal has its own.
        Format::Text if std::env::var_os("JOURNAL_STREAM").is_some() && !io::stderr().is_terminal() => {
            logger.without_time().finish().with(Limiter::default()).init()
        }
        Format::Text => logger.finish().with(Limiter::default()).init(),
    }
}

pub fn own_up_to_omissions() {
    if let count @ 1.. = LEFT_OUT.swap(0, Relaxed) {
        warn!("{count} lines were left out of the log, because they came too fast");
    }
}
