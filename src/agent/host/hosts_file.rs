//! Keeps the members' names in a block of the system's hosts file.

use std::io;
use std::path::Path;

use super::wanted::{Fault, NamedMember, NamesOutcome, TunDuty};
use crate::os::hosts::{Block, Entry};
use crate::os::{places, shared_file};
use crate::trust::{MESH_DOMAIN_SUFFIX, Name};

pub struct HostsFile {
    state_dir: String,
    /// The members that the last pass has put there.
    listed: Option<Vec<NamedMember>>,
}

impl HostsFile {
    pub fn new(duty: &TunDuty) -> Self {
        Self { state_dir: duty.state_dir.clone(), listed: None }
    }

    /// With no `members`, the block goes. That also removes one that a crashed run has left.
    pub fn reconcile(&mut self, members: Option<&Vec<NamedMember>>, outcome: &mut NamesOutcome) {
        let path = places::hosts_file().display().to_string();
        let entries: Vec<_> = members.into_iter().flatten().map(entry_for).collect();
        match write_block(&self.state_dir, &entries) {
            Ok(has_changed) if members.is_some() => {
                if has_changed && self.listed.as_ref() == members {
                    outcome.repairs.push(format!("write the members' names into {path} again"));
                }
                outcome.sources.push(path);
                self.listed = members.cloned();
            }
            Ok(_) => self.listed = None,
            Err(error) if members.is_some() => {
                let cause = format!("cannot put the members' names into {path}: {error}");
                let remedy =
                    "let the node write that file, or run `tunhop set names=off` and use `tunhop ip NAME`";
                outcome.fault = Some(Fault { cause, remedy: remedy.into() });
            }
            Err(_) => {}
        }
    }
}

/// Removes any block that a node with this state folder has left.
pub fn remove_names_of(state_dir: &Path) -> io::Result<()> {
    match write_block(&state_dir.to_string_lossy(), &[]) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

/// Returns whether the file has had to change.
fn write_block(state_dir: &str, entries: &[Entry]) -> io::Result<bool> {
    let block = Block::new(state_dir.trim_end_matches('/'), MESH_DOMAIN_SUFFIX);
    shared_file::edit(&places::hosts_file(), |text| block.put_into(text, entries))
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
