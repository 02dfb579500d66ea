//! Decides which of its prefixes a gateway can serve right now, from a `survey` of the host's routes and a
//! `health_check`.

mod health_check;
mod survey;

use std::collections::BTreeSet;

use ipnetwork::IpNetwork;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::{debug, info, warn};

use self::health_check::keep_checking;
use self::survey::Survey;
use super::paced_job::PacedJob;
use crate::config::Announce;
use crate::stack::HostPort;

/// A gateway's way to the networks that it is configured to announce.
pub struct Uplink {
    settings: Announce,
    /// The TUN's name.
    tun: Option<String>,
    /// This holds the task of the health check, which ends when the set is replaced.
    health_check: JoinSet<()>,
    is_healthy: watch::Receiver<bool>,
    survey: Survey,
    next_survey: PacedJob<Survey>,
    announced: Vec<IpNetwork>,
}

impl Uplink {
    pub fn new(tun: Option<String>) -> Self {
        let (_, is_healthy) = watch::channel(true);
        Self {
            settings: Announce::default(),
            tun,
            health_check: JoinSet::new(),
            is_healthy,
            survey: Survey::new(),
            next_survey: PacedJob::new(),
            announced: Vec::new(),
        }
    }

    /// Takes new settings, and decides anew which prefixes to announce.
    pub fn configure(&mut self, settings: &Announce) {
        if settings.health_check != self.settings.health_check {
            self.restart_health_check(settings.health_check.clone());
        }
        self.settings = settings.clone();
        let known = |&prefix: &IpNetwork| (prefix, self.survey.get(&prefix).copied().unwrap_or_default());
        self.survey = survey::update(settings.prefixes.iter().map(known).collect(), self.tun.as_deref());
        self.next_survey = PacedJob::new();
        if !self.review() {
            // The user hears of withdrawn prefixes after each start or reload, even if nothing has changed.
            self.warn_of_missing_routes();
        }
    }

    /// Returns the configured prefixes that the host can serve.
    pub fn announced(&self) -> &[IpNetwork] {
        &self.announced
    }

    /// Returns the configured prefixes that the host cannot serve.
    pub fn withdrawn(&self) -> Vec<IpNetwork> {
        let announced: BTreeSet<_> = self.announced.iter().collect();
        self.settings.prefixes.iter().filter(|prefix| !announced.contains(prefix)).copied().collect()
    }

    /// Has the host's routes surveyed again, in the background.
    pub fn handle_network_change(&mut self) {
        if !self.survey.is_empty() {
            let survey = self.survey.clone();
            let tun = self.tun.clone();
            self.next_survey.request(move || survey::update(survey, tun.as_deref()));
        }
    }

    /// Waits until the prefixes to announce have changed. It is cancel safe.
    pub async fn changed(&mut self) {
        loop {
            tokio::select! {
                Ok(()) = self.is_healthy.changed() => {}
                survey = self.next_survey.next() => self.survey = survey,
            }
            if self.review() {
                return;
            }
        }
    }

    /// Decides anew which prefixes to announce, and returns whether they have changed.
    fn review(&mut self) -> bool {
        let can_serve = |prefix: &IpNetwork| self.is_healthy() && self.survey[prefix].can_serve;
        let announced: Vec<_> = self.settings.prefixes.iter().copied().filter(can_serve).collect();
        if announced == self.announced {
            return false;
        }
        log_changes(&self.announced, &announced);
        self.announced = announced;
        self.warn_of_missing_routes();
        if !self.announced.is_empty() && self.withdrawn().is_empty() {
            info!("announcing all {} of its prefixes", self.announced.len());
        }
        true
    }

    fn is_healthy(&self) -> bool {
        *self.is_healthy.borrow()
    }

    fn restart_health_check(&mut self, target: Option<HostPort>) {
        // A gateway that is announcing goes on until the new check fails. Any other waits for it to pass.
        let (verdicts, is_healthy) = watch::channel(target.is_none() || !self.announced.is_empty());
        self.is_healthy = is_healthy;
        self.health_check = JoinSet::new();
        if let Some(target) = target {
            self.health_check.spawn(keep_checking(target, verdicts));
        }
    }

    /// Warns of prefixes that are withdrawn for want of a route. The health check has a warning of its own.
    fn warn_of_missing_routes(&self) {
        if self.is_healthy()
            && let [first, others @ ..] = self.withdrawn().as_slice()
        {
            let more = if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
            warn!("not announcing {first}{more}: this host has no working route there");
        }
    }
}

fn log_changes(old: &[IpNetwork], new: &[IpNetwork]) {
    let old: BTreeSet<_> = old.iter().collect();
    let new: BTreeSet<_> = new.iter().collect();
    for prefix in new.difference(&old) {
        debug!(%prefix, "prefix announced");
    }
    for prefix in old.difference(&new) {
        debug!(%prefix, "prefix withdrawn");
    }
}
