//! Keeps the members' names where the host's programs look: in systemd-resolved, or in /etc/hosts.

use std::io;
use std::path::PathBuf;

use super::resolved::{self, LinkSettings};
use crate::agent::host::hosts_file::HostsFile;
use crate::agent::host::wanted::{Fault, NamesOutcome, TunDuty, Wanted};
use crate::config::NameService;
use crate::os::places;

/// Returns the files whose change calls for a pass.
pub fn watched_files() -> Vec<PathBuf> {
    vec![places::hosts_file(), resolved::RESOLV_CONF.into(), resolved::STUB_RESOLV_CONF.into()]
}

pub struct NameReconciler {
    tun: String,
    /// What the last pass has given resolved.
    link_settings: Option<LinkSettings>,
    hosts_file: HostsFile,
}

impl NameReconciler {
    pub fn new(duty: &TunDuty) -> Self {
        Self { tun: duty.name.clone(), link_settings: None, hosts_file: HostsFile::new(duty) }
    }

    pub fn reconcile(&mut self, wanted: &Wanted) -> NamesOutcome {
        let mut outcome = NamesOutcome::default();
        let service = wanted.name_service;
        let has_members = matches!(service, NameService::Auto | NameService::Resolved);
        let has_all_names = wanted.redirects_dns();
        let settings = wanted.dns_server.filter(|_| has_members || has_all_names);
        let settings = settings.map(|server| LinkSettings { port: server.ipv4, has_members, has_all_names });
        let told_resolved = self.reconcile_resolved(settings, &mut outcome);
        outcome.takes_all_dns = has_all_names && (told_resolved.is_ok() || !resolved::is_running());
        match told_resolved {
            Ok(()) if has_members => outcome.sources.push("systemd-resolved".into()),
            Err(error) if service == NameService::Resolved || has_all_names && !outcome.takes_all_dns => {
                let cause = format!("cannot have systemd-resolved ask this node: {error}");
                let remedy = "start that service with its stub listener, or run `tunhop set names=hosts`";
                outcome.fault = Some(Fault { cause, remedy: remedy.into() });
            }
            _ => {}
        }

        let resolved_suffices = !outcome.sources.is_empty() && resolved::serves_all_programs();
        let uses_file = service == NameService::Hosts || service == NameService::Auto && !resolved_suffices;
        self.hosts_file.reconcile(uses_file.then_some(&wanted.members), &mut outcome);
        outcome
    }

    pub fn withdraw(&mut self) {
        self.reconcile(&Wanted::default());
    }

    /// Succeeds only if resolved has `settings` now.
    fn reconcile_resolved(
        &mut self,
        settings: Option<LinkSettings>,
        outcome: &mut NamesOutcome,
    ) -> io::Result<()> {
        let Some(settings) = settings else {
            // Asking a resolved that has been stopped would start it.
            if self.link_settings.take().is_some() && resolved::is_running() {
                resolved::revert(&self.tun)?;
            }
            return Err(io::Error::other("the node has no DNS server on the loopback"));
        };
        if !resolved::is_running() {
            return Err(io::Error::other("it is not running"));
        }
        let before = self.link_settings.replace(settings);
        if resolved::configure(&self.tun, settings)? && before == Some(settings) {
            outcome.repairs.push(format!("tell systemd-resolved of {} again", self.tun));
        }
        Ok(())
    }
}
