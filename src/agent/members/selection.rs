//! Decides whom a rotation carries over to the new secret, and whom it leaves out.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::register::Register;
use crate::agent::control::{Fate, RotatedMember};
use crate::trust::{Certificate, MAX_TICKETS, PublicKey, WallClock};

/// Every member that is known, once, with what becomes of it.
pub struct Selection(BTreeMap<PublicKey, (Arc<Certificate>, Fate)>);

impl Selection {
    /// Of several certificates for one key, the first in `register` counts, or a renewal of it. `without` has
    /// names and public keys, each of which must mean some member other than `own`.
    pub fn new(
        register: &Register,
        without: &[String],
        own: Option<PublicKey>,
        clock: WallClock,
    ) -> Result<Self> {
        let mut members: BTreeMap<PublicKey, &Arc<Certificate>> = BTreeMap::new();
        for member in register.all() {
            let chosen = members.entry(member.key).or_insert(member);
            if member.renews(chosen) {
                *chosen = member;
            }
        }
        let means = |text: &str, member: &Certificate| {
            Some(member.key) != own && (member.name().is(text) || member.key.to_string() == text)
        };
        for text in without {
            let is_known = members.values().any(|member| means(text, member));
            ensure!(is_known, "no other member is known as {text}, so nothing has changed");
        }
        let fate = |member: &Certificate| match member {
            _ if register.is_revoked(member) => Fate::Revoked,
            _ if without.iter().any(|text| means(text, member)) => Fate::Excluded,
            _ if member.has_expired(clock) => Fate::Expired,
            // Who is online is left to the caller of `rows`.
            _ => Fate::Away,
        };
        let selection =
            Self(members.into_iter().map(|(key, member)| (key, (member.clone(), fate(member)))).collect());
        ensure!(selection.kept().len() <= MAX_TICKETS, "a rotation carries at most {MAX_TICKETS} members");
        Ok(selection)
    }

    pub fn kept(&self) -> Vec<Arc<Certificate>> {
        self.0.values().filter(|(_, fate)| fate.is_kept()).map(|(member, _)| member.clone()).collect()
    }

    pub fn members(&self) -> impl Iterator<Item = (&Arc<Certificate>, Fate)> {
        self.0.values().map(|(member, fate)| (member, *fate))
    }

    /// Returns a row for each member, by name, with those who are left out last.
    pub fn rows(&self, is_reachable: impl Fn(&Certificate) -> bool) -> Vec<RotatedMember> {
        let row = |(member, fate): (&Arc<Certificate>, Fate)| RotatedMember {
            name: member.name().to_string(),
            key: member.key.to_string(),
            address: member.shown_address(),
            invited: member.is_invited(),
            state: if fate.is_kept() && is_reachable(member) { Fate::Online } else { fate },
        };
        let mut rows = Vec::from_iter(self.members().map(row));
        rows.sort_by_key(|row| (!row.state.is_kept(), row.name.to_lowercase()));
        rows
    }
}
