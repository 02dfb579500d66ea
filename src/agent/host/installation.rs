//! What the node has put on its host, as the agent knows it: what it wants there, and what it is told is
//! wrong.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ipnetwork::IpNetwork;
use tracing::{debug, error, info, warn};

use super::marker::Marker;
use super::privileged_helper::PrivilegedHelper;
use super::reconciler;
use super::wanted::{Duties, Fault, Internet, Outcome, Resolution, Wanted};
use crate::config::Settings;
use crate::os::netlink;
use crate::os::privileges::{self, Capability};
use crate::os::tun::Tun;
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
    /// Only a node that installs routes has this.
    marker: Option<Marker>,
    can_configure: bool,
    /// When the TUN was found deleted, until it is back.
    tun_lost_at: Option<Time>,
}

impl Installation {
    /// Puts `wanted` in place, and starts the helper that keeps it there. Call it before giving up
    /// privileges.
    pub fn start(duties: &Duties, mut wanted: Wanted, settings: &Settings, port: u16) -> Result<Self> {
        let marker = Marker::in_folder(&settings.state_dir);
        let can_configure = privileges::holds(Capability::CAP_NET_ADMIN);
        let tun = duties.tun.as_ref().map(|tun| tun.name.as_str());
        if duties.routing.is_some() {
            ensure!(
                can_configure,
                "cannot install routes; `gateways.install_routes` needs root or CAP_NET_ADMIN"
            );
            refuse_route_conflict(port, tun, Internet::wanted_by(settings, Resolution::Done), &marker)?;
        } else {
            marker.clean_up(port, tun);
        }
        if !can_configure {
            // The user has been told of any address that the TUN lacks and can do without.
            let present = netlink::addresses()?;
            wanted.addresses.retain(|&address| present.iter().any(|known| known.network == address));
        }
        let mut installation = Self {
            helper: None,
            wanted: wanted.clone(),
            faults: Vec::new(),
            awaits_resolver: false,
            marker: duties.routing.map(|_| marker),
            can_configure,
            tun_lost_at: None,
        };
        if duties.tun.is_some() || !duties.blackholed_links.is_empty() {
            let (helper, outcome) = PrivilegedHelper::spawn(duties, wanted)
                .context("cannot start the helper that keeps CAP_NET_ADMIN")?;
            installation.helper = Some(helper);
            installation.handle_outcome(outcome);
        }
        if let Some(marker) = &installation.marker {
            marker.claim(port, tun);
        }
        Ok(installation)
    }

    pub fn installs_routes(&self) -> bool {
        self.marker.is_some()
    }

    /// Returns what is wrong on the host and could not be mended.
    pub fn faults(&self) -> Vec<Fault> {
        let unresolved = self.awaits_resolver.then(|| Fault {
            cause:
                "the host's traffic still leaves by its uplink, since no name of a peer or proxy has resolved"
                    .into(),
            remedy: "give one by its address, or set `gateways.kill_switch`".into(),
        });
        self.faults.iter().cloned().chain(unresolved).collect()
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
        });
    }

    /// Changes the wanted state.
    pub fn update(&mut self, change: impl FnOnce(&mut Wanted)) {
        change(&mut self.wanted);
        if let Some(helper) = &self.helper {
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
        if let Some(outcome) = helper.next_outcome().await {
            self.handle_outcome(outcome);
            return Ok(());
        }
        self.helper = None;
        let cause = "the privileged helper has gone, so changes to the host are no longer undone";
        ensure!(!self.installs_routes(), "{cause}; the routes stay until tunhop is started again");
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
            warn!("the kill switch stays on; to lift it, start tunhop once without `gateways.kill_switch`");
        } else if let Some(marker) = &self.marker {
            marker.remove();
        }
    }

    fn handle_outcome(&mut self, Outcome { changes, repairs, faults }: Outcome) {
        for change in changes {
            debug!("had to {change}");
        }
        if !repairs.is_empty() {
            self.tun_lost_at = None;
            let (named, others) = repairs.split_at(repairs.len().min(MAX_REPAIRS_NAMED));
            let more = if others.is_empty() { "" } else { ", and more" };
            warn!(
                "something else changed this host, and it has been restored: had to {}{more}",
                named.join(", ")
            );
        }
        for Fault { cause, remedy } in faults.iter().filter(|fault| !self.faults.contains(fault)) {
            error!("{cause}; {remedy}");
        }
        if faults.is_empty() && !self.faults.is_empty() {
            info!("the host is as it should be again");
        }
        self.faults = faults;
    }
}

/// Fails if the routes of another node on this host cannot stand beside those of a node on `port`.
fn refuse_route_conflict(port: u16, tun: Option<&str>, internet: Internet, marker: &Marker) -> Result<()> {
    ensure!(
        !reconciler::is_in_use(port, tun),
        "another node on this host has installed routes for port {port}; give this one another port in `listen`"
    );
    let is_other_nodes = |&other: &u16| other != port && Some(other) != marker.port();
    if internet != Internet::ByUplink
        && let Some(other) = reconciler::ports_with_exits().into_iter().find(is_other_nodes)
    {
        bail!(
            "the routes of a node on port {other} already lead this host to an exit; \
             start that one without `gateways.install_routes`, or this one with `--exit none`"
        );
    }
    Ok(())
}
