//! Runs the pass for the members' names on a thread of its own, whenever they or the host's files have
//! changed.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::agent::host::paced_job::PacedJob;
use crate::agent::host::reconciler::{NameReconciler, watched_files};
use crate::agent::host::wanted::{NamesOutcome, TunDuty, Wanted};
use crate::config::NameService;
use crate::os::file_watcher::FileWatcher;
use crate::sync::lock;

const CHECK_INTERVAL: Duration = Duration::from_secs(30);

/// resolved hears of a new link a little after the kernel has made it, and of its own start before it
/// answers.
/// So a change is followed by a second pass.
const SECOND_LOOK_DELAY: Duration = Duration::from_secs(1);

/// It does nothing until a node first wants names or DNS, so that other nodes never touch the host's files.
pub struct NamesJob {
    reconciler: Arc<Mutex<NameReconciler>>,
    job: PacedJob<NamesOutcome>,
    wanted: Option<Wanted>,
    /// Without this, which a user has only so many of, changes are found by the timer alone.
    watcher: Option<FileWatcher>,
    due: Instant,
    told: NamesOutcome,
}

impl NamesJob {
    pub fn new(duty: &TunDuty) -> Self {
        Self {
            reconciler: Arc::new(Mutex::new(NameReconciler::new(duty))),
            job: PacedJob::new(),
            wanted: None,
            watcher: None,
            due: Instant::now(),
            told: NamesOutcome::default(),
        }
    }

    /// Asks for a pass, since the wanted state or the TUN has changed.
    pub fn request(&mut self, wanted: &Wanted) {
        if self.wanted.is_none() && wanted.name_service == NameService::Off && !wanted.redirects_dns() {
            return;
        }
        self.wanted = Some(wanted.clone());
        self.watcher = self.watcher.take().or_else(|| FileWatcher::new(watched_files()).ok());
        self.start_pass(SECOND_LOOK_DELAY);
    }

    /// Runs passes until one has news for the agent. It is cancel safe.
    pub async fn next(&mut self) -> NamesOutcome {
        loop {
            tokio::select! {
                outcome = self.job.next() => if outcome != self.told {
                    self.told = NamesOutcome { repairs: Vec::new(), ..outcome.clone() };
                    return outcome;
                },
                Some(()) = async { self.watcher.as_ref()?.changed().await.ok() } => {
                    self.start_pass(SECOND_LOOK_DELAY)
                }
                () = sleep_until(self.due), if self.wanted.is_some() => self.start_pass(CHECK_INTERVAL),
            }
        }
    }

    /// Removes the names. Call it once no pass can be under way or start any more.
    pub fn withdraw(self) {
        if self.wanted.is_some() {
            lock(&self.reconciler).withdraw();
        }
    }

    fn start_pass(&mut self, time_to_next: Duration) {
        self.due = Instant::now() + time_to_next;
        let reconciler = self.reconciler.clone();
        let wanted = self.wanted.clone().unwrap_or_default();
        self.job.request(move || lock(&reconciler).reconcile(&wanted));
    }
}
