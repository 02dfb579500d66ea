//! What the node has put on its host, as the agent knows it: what it wants there, and what it is told is
//! wrong.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ipnetwork::IpNetwork;
use tracing::{debug, error, info, warn};

use super::hosts_file::remove_names_of;
use super::marker::Marker;
use super::privileged_helper::PrivilegedHelper;
use super::wanted::{
    Duties, Fault, HostTraffic, Internet, NamesOutcome, Outcome, Report, Resolution, Wanted,
};
use crate::config::{NameService, Settings};
use crate::os::tun::Tun;
use crate::os::{network, places, privileges};
use crate::time::Time;

/// The log names this many repairs of one pass, and counts the rest.
const MAX_REPAIRS_NAMED: usize = 3;
/// The node stops if a deleted TUN has not come back after this long.
const RECREATION_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Installation {
    /// There is none if the node puts nothing on its host, or once the helper has gone.
    helper: Option<PrivilegedHelper>,
    wanted: Wanted,
    faults: Vec<Fault>,
    /// Whether traffic that is meant for an exit still goes by the uplink, for the resolver's sake.
    awaits_resolver: bool,
    host_traffic: HostTraffic,
    names: NamesOutcome,
    marker: Marker,
    /// Whether this run has installed routes at any time.
    has_claimed_routes: bool,
    port: u16,
    tun: Option<String>,
    can_configure: bool,
    /// When the TUN was found deleted, until it is back.
    tun_lost_at: Option<Time>,
}

impl Installation {
    /// Puts `wanted` in place, and starts the helper that keeps it there. Call it before giving up
    /// privileges.
    pub fn start(
        duties: &Duties,
        device: Option<&Tun>,
        mut wanted: Wanted,
        settings: &Settings,
        port: u16,
    ) -> Result<Self> {
        let marker = Marker::in_folder(&settings.state_dir);
        let can_configure = privileges::may_configure_network();
        let tun = duties.tun.as_ref().map(|tun| tun.name.as_str());
        if wanted.installs_routes {
            marker.check_routing(settings, can_configure, port, tun)?;
        } else {
            marker.clean_up(port, tun);
        }
        if wanted.name_service == NameService::Off
            && let Err(error) = remove_names_of(&settings.state_dir)
        {
            warn!(
                "cannot remove the names that an earlier run has left in {}: {error}",
                places::hosts_file().display()
            );
        }
        if !can_configure {
            // The user has been told of any address that the TUN lacks and can do without.
            let present = network::addresses()?;
            wanted.addresses.retain(|&address| present.iter().any(|known| known.network == address));
        }
        let mut installation = Self {
            helper: None,
            wanted: wanted.clone(),
            faults: Vec::new(),
            awaits_resolver: false,
            host_traffic: HostTraffic::None,
            names: NamesOutcome::default(),
            marker,
            has_claimed_routes: false,
            port,
            tun: tun.map(str::to_owned),
            can_configure,
            tun_lost_at: None,
        };
        if duties.tun.is_some() || !duties.blackholed_links.is_empty() {
            let (helper, report) = PrivilegedHelper::spawn(duties, device, wanted)
                .context("cannot start the helper that keeps CAP_NET_ADMIN")?;
            installation.helper = Some(helper);
            installation.handle_report(report);
        }
        installation.claim_routes();
        Ok(installation)
    }

    /// Fails if a running node could not install the routes that new `settings` ask for.
    pub fn check(&self, settings: &Settings) -> Result<()> {
        if !settings.install_routes {
            return Ok(());
        }
        let can_configure = self.can_configure && self.helper.is_some();
        self.marker.check_routing(settings, can_configure, self.port, self.tun.as_deref())
    }

    fn claim_routes(&mut self) {
        if self.wanted.installs_routes && !self.has_claimed_routes {
            self.marker.claim(self.port, self.tun.as_deref());
            self.has_claimed_routes = true;
        }
    }

    /// Returns which of the host's traffic the helper has led to the exit.
    pub fn host_traffic(&self) -> HostTraffic {
        match (self.host_traffic, self.names.takes_all_dns) {
            // The routes and resolved change one after the other.
            (HostTraffic::All, false) | (HostTraffic::None, true) => HostTraffic::Routes,
            (traffic, _) => traffic,
        }
    }

    pub fn names(&self) -> &NamesOutcome {
        &self.names
    }

    /// Returns what is wrong on the host and could not be mended.
    pub fn faults(&self) -> Vec<Fault> {
        let unresolved = self.awaits_resolver.then(|| Fault {
            cause:
                "the host's traffic still leaves by its uplink, since no name of a peer or proxy has resolved"
                    .into(),
            remedy: "give one by its address, or set `gateways.kill_switch`".into(),
        });
        // Names that nobody has asked for are no reason to call a node unhealthy.
        let of_names = self.names.fault.clone().filter(|_| self.wanted.name_service != NameService::Auto);
        self.faults.iter().cloned().chain(unresolved).chain(of_names).collect()
    }

    /// Sets what is routed into the TUN. Once the Internet is, no failure to resolve a name takes it out
    /// again.
    pub fn set_routes(&mut self, settings: &Settings, resolution: Resolution, subnets: Vec<IpNetwork>) {
        let resolution =
            if self.wanted.internet == Internet::ByUplink { resolution } else { Resolution::Done };
        let internet = Internet::wanted_by(settings, resolution);
        self.awaits_resolver = internet != Internet::wanted_by(settings, Resolution::Done);
        self.update(|wanted| {
            wanted.subnets = subnets;
            wanted.internet = internet;
            wanted.installs_routes = settings.install_routes;
            wanted.takes_all_dns = settings.all_traffic;
        });
        self.claim_routes();
    }

    /// Changes the wanted state.
    pub fn update(&mut self, change: impl FnOnce(&mut Wanted)) {
        change(&mut self.wanted);
        if let Some(helper) = &mut self.helper {
            helper.set_wanted(self.wanted.clone());
        }
    }

    /// Gives the TUN other addresses in the same subnets.
    pub fn move_to(&mut self, addresses: &[IpNetwork]) -> Result<()> {
        ensure!(
            self.can_configure && self.helper.is_some(),
            "cannot change the TUN's addresses; start tunhop again, which will use the new ones"
        );
        self.update(|wanted| wanted.addresses = addresses.to_vec());
        Ok(())
    }

    /// Has a deleted `tun` made anew. Call it for as long as packet threads find it gone.
    pub fn restore_tun(&mut self, now: Time, tun: &Tun) -> Result<()> {
        if !tun.writer.is_orphaned() {
            return Ok(());
        }
        if self.tun_lost_at.is_none() {
            warn!("the TUN device has been deleted");
        }
        let lost_at = *self.tun_lost_at.get_or_insert(now);
        match &self.helper {
            Some(helper) if self.can_configure && now < lost_at + RECREATION_TIMEOUT => helper.recreate(tun),
            _ => bail!("the TUN device is gone, and cannot be made anew; start tunhop again"),
        }
        Ok(())
    }

    /// Waits for the helper's next word, and logs it. It is cancel safe.
    ///
    /// It fails if the helper has gone while there are routes to guard.
    pub async fn watch(&mut self) -> Result<()> {
        let Some(helper) = &mut self.helper else { return std::future::pending().await };
        if let Some(report) = helper.next_report().await {
            self.handle_report(report);
            return Ok(());
        }
        self.helper = None;
        self.names = NamesOutcome::default();
        let cause = "the privileged helper has gone, so changes to the host are no longer undone";
        ensure!(!self.wanted.installs_routes, "{cause}; the routes stay until tunhop is started again");
        let fault = Fault { cause: cause.into(), remedy: "restart the node".into() };
        self.handle_outcome(Outcome { faults: vec![fault], ..Outcome::default() });
        Ok(())
    }

    /// Has all removed but a kill switch, and waits for that.
    pub async fn withdraw(&mut self) {
        let Some(helper) = self.helper.take() else { return };
        if !helper.stop().await {
            warn!("the privileged helper does not stop; the next start removes what it leaves");
        } else if self.wanted.internet == Internet::OnlyByExit {
            warn!(
                "the kill switch stays on; to lift it, start tunhop once without `gateways.kill_switch`, \
                 or run `tunhop leave`"
            );
        } else if self.has_claimed_routes {
            self.marker.remove();
        }
    }

    fn handle_report(&mut self, report: Report) {
        match report {
            Report::Network(outcome) => self.handle_outcome(outcome),
            Report::Names(outcome) => self.handle_names(outcome),
        }
    }

    fn handle_names(&mut self, outcome: NamesOutcome) {
        log_repairs(&outcome.repairs);
        if let Some(Fault { cause, remedy }) =
            outcome.fault.as_ref().filter(|_| outcome.fault != self.names.fault)
        {
            warn!("{cause}; {remedy}");
        }
        if outcome.sources != self.names.sources && !outcome.sources.is_empty() {
            info!("the members' names are in {}", outcome.sources.join(" and "));
        }
        self.names = outcome;
    }

    fn handle_outcome(&mut self, Outcome { changes, repairs, host_traffic, faults }: Outcome) {
        self.host_traffic = host_traffic;
        for change in changes {
            debug!("had to {change}");
        }
        if !repairs.is_empty() {
            self.tun_lost_at = None;
        }
        log_repairs(&repairs);
        for Fault { cause, remedy } in faults.iter().filter(|fault| !self.faults.contains(fault)) {
            error!("{cause}; {remedy}");
        }
        if faults.is_empty() && !self.faults.is_empty() {
            info!("the host is as it should be again");
        }
        self.faults = faults;
    }
}

fn log_repairs(repairs: &[String]) {
    if !repairs.is_empty() {
        let (named, others) = repairs.split_at(repairs.len().min(MAX_REPAIRS_NAMED));
        let more = if others.is_empty() { "" } else { ", and more" };
        warn!(
            "something else changed this host, and it has been restored: had to {}{more}",
            named.join(", ")
        );
    }
}

/// Removes the routes, any kill switch and the names that the node of `state_dir` has left. It must not be
/// running.
pub fn clean_up_after(state_dir: &Path) -> Result<()> {
    Marker::in_folder(state_dir).remove_with_routes()?;
    remove_names_of(state_dir)
        .with_context(|| format!("cannot remove the members' names from {}", places::hosts_file().display()))
}
