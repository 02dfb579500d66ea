//! Stands in for the bridge, which needs Linux's packet sockets. The settings refuse to ask for one, so no
//! value of these types exists.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use ipnetwork::IpNetwork;

use crate::agent::host::Fault;
use crate::config::Settings;
use crate::forward::firewall::Rule;
use crate::node::status::{Neighbor, Route, Topology};
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload};
use crate::plain;

pub enum BridgeHandle {}

impl BridgeHandle {
    pub fn new() -> io::Result<(Arc<Self>, ())> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn wake(&self) {}

    pub fn is_interface_address(&self, _: IpAddr) -> bool {
        match *self {}
    }

    pub fn send(
        &self,
        _: Offload,
        _: &IpHeader,
        _: &[u8],
        _: Option<IpAddr>,
        _: &mut Vec<u8>,
    ) -> Result<(), DropReason> {
        match *self {}
    }
}

pub enum BridgeThread {}

impl BridgeThread {
    pub fn spawn<Shared>(
        _: &Shared,
        handle: Arc<BridgeHandle>,
        (): (),
        _: &Settings,
        _: &plain::Settings,
    ) -> io::Result<Self> {
        match *handle {}
    }

    pub fn report(&self) -> &Report {
        match *self {}
    }

    pub async fn report_changed(&mut self) -> Option<()> {
        match *self {}
    }

    pub fn handle_network_change(&self) {}
}

pub struct Report {
    pub imports: Vec<IpNetwork>,
    pub neighbors: Vec<Neighbor>,
    pub routes: Vec<Route>,
}

impl Report {
    pub fn add_to_topology(&self, _: &mut Topology) {}
}

pub fn check_interfaces(_: &[String]) -> Result<()> {
    Ok(())
}

pub fn doubts(_: &[String], _: Option<&[Rule]>) -> Vec<Fault> {
    Vec::new()
}

pub fn links_needing_blackhole(_: &[String]) -> Vec<String> {
    Vec::new()
}
