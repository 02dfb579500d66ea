//! Keeps the members' names where the host's programs look: in systemd-resolved, or in /etc/hosts.

use std::io;
use std::path::Path;

use super::resolved::{self, LinkSettings};
use crate::agent::host::wanted::{Fault, NamedMember, NamesOutcome, TunDuty, Wanted};
use crate::config::NameService;
use crate::os::hosts::{self, Block, Entry};
use crate::os::shared_file;
use crate::trust::{MESH_DOMAIN_SUFFIX, Name};

/// A change of one of these calls for a pass.
pub const WATCHED_FILES: [&str; 3] = [hosts::PATH, resolved::RESOLV_CONF, resolved::STUB_RESOLV_CONF];

pub struct NameReconciler {
    tun: String,
    state_dir: String,
    /// What the last pass has given resolved.
    link_settings: Option<LinkSettings>,
    /// The members that the last pass has put into /etc/hosts.
    listed: Option<Vec<NamedMember>>,
}

impl NameReconciler {
    pub fn new(duty: &TunDuty) -> Self {
        Self { tun: duty.name.clone(), state_dir: duty.state_dir.clone(), link_settings: None, listed: None }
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
        match self.reconcile_file(uses_file.then_some(&wanted.members), &mut outcome) {
            Ok(()) if uses_file => outcome.sources.push(hosts::PATH.into()),
            Err(error) if uses_file => {
                let cause = format!("cannot put the members' names into {}: {error}", hosts::PATH);
                let remedy =
                    "let the node write that file, or run `tunhop set names=off` and use `tunhop ip NAME`";
                outcome.fault = Some(Fault { cause, remedy: remedy.into() });
            }
            _ => {}
        }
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

    /// With no `members`, the block goes. That also removes one that a crashed run has left.
    fn reconcile_file(
        &mut self,
        members: Option<&Vec<NamedMember>>,
        outcome: &mut NamesOutcome,
    ) -> io::Result<()> {
        let entries: Vec<_> = members.into_iter().flatten().map(entry_for).collect();
        if write_block(&self.state_dir, &entries)? && members.is_some() && self.listed.as_ref() == members {
            outcome.repairs.push(format!("write the members' names into {} again", hosts::PATH));
        }
        self.listed = members.cloned();
        Ok(())
    }
}

/// Removes any block that a node with this state folder has left in /etc/hosts.
pub fn remove_names_of(state_dir: &Path) -> io::Result<()> {
    match write_block(&state_dir.to_string_lossy(), &[]) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

/// Returns whether the file has had to change.
fn write_block(state_dir: &str, entries: &[Entry]) -> io::Result<bool> {
    let block = Block::new(state_dir.trim_end_matches('/'), MESH_DOMAIN_SUFFIX);
    shared_file::edit(Path::new(hosts::PATH), |text| block.put_into(text, entries))
}

fn entry_for(member: &NamedMember) -> Entry {
    let name = member.name.to_ascii_lowercase();
    let is_free = !member.is_name_taken && name.parse().is_ok_and(|name: Name| !name.is_reserved());
    Entry {
        addresses: member.addresses.clone(),
        full_name: format!("{name}{MESH_DOMAIN_SUFFIX}"),
        short_name: is_free.then_some(name),
    }
}
