//! The settings in force, and which of them a reload (SIGHUP) replaces.

use std::sync::Arc;

use tracing::{debug, warn};

use crate::config::{ConfigError, Settings, Sources, harmless};
use crate::forward::firewall::{Destination, Rule, Service};
use crate::node::is_default_route;
use crate::stack::EXIT_DNS_PORT;

/// The settings in force, with the sources from which they can be read again.
pub struct Configuration {
    settings: Settings,
    sources: Sources,
}

/// How much of the new settings a reload has put in force.
#[derive(PartialEq)]
pub enum Reloaded {
    Fully,
    /// Some settings have changed that take effect only at a start.
    Partly,
}

impl Configuration {
    pub fn load(sources: Sources) -> Result<Self, ConfigError> {
        Ok(Self { settings: read(&sources)?, sources })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn sources(&self) -> &Sources {
        &self.sources
    }

    /// Reads the sources again, and takes the settings that can change in a running node.
    /// After an error, the old settings are unchanged.
    pub fn reload(&mut self) -> Result<Reloaded, ConfigError> {
        let new = read(&self.sources)?;
        let settings = &mut self.settings;
        debug!(
            peers_changed = settings.peers != new.peers,
            announce_changed = settings.announce != new.announce,
            gateways_changed = settings.node.gateways != new.node.gateways,
            firewall_changed = settings.rules != new.rules,
            "settings read for a reload"
        );
        settings.peers.clone_from(&new.peers);
        settings.announce.clone_from(&new.announce);
        settings.node.gateways.clone_from(&new.node.gateways);
        settings.rules.clone_from(&new.rules);
        Ok(if *settings == new { Reloaded::Fully } else { Reloaded::Partly })
    }

    /// Returns the firewall's rules, or `None` if there is no firewall.
    ///
    /// An exit adds rules to the configured ones: whoever may go through it may also send it DNS queries.
    pub fn firewall_rules(&self) -> Option<Arc<[Rule]>> {
        let configured = self.settings.rules.as_ref()?;
        let mut rules = configured.clone();
        let is_exit = self.settings.announce.prefixes.iter().any(|&prefix| is_default_route(prefix));
        if is_exit {
            let onward = configured.iter().filter(|rule| rule.to != Destination::Own);
            rules.extend(onward.map(|rule| Rule {
                from: rule.from.clone(),
                service: Service::Udp(EXIT_DNS_PORT..=EXIT_DNS_PORT),
                to: Destination::Own,
            }));
        }
        Some(rules.into())
    }
}

/// Reads the settings, and logs their warnings.
fn read(sources: &Sources) -> Result<Settings, ConfigError> {
    let loaded = Settings::load(sources)?;
    for warning in &loaded.warnings {
        warn!("{}", harmless(warning));
    }
    Ok(loaded.settings)
}
