//! Stands in for the guests of `tunhop exec`, which needs Linux's namespaces. None ever comes.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use crate::os::local_socket::Connection;
use crate::overlay::{Counters, DropReason};
use crate::packet::Offload;
use crate::stack::settings::GatewaySettings;

pub enum Guest {}

impl Guest {
    pub async fn receive(_: &Connection) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub enum GuestFlow {}

impl GuestFlow {
    pub fn deliver(&self, _: Offload, _: &mut [u8], _: usize) -> Result<(), DropReason> {
        match *self {}
    }
}

pub struct GuestNat;

impl GuestNat {
    pub fn new<Egress, Flows, Switch>(
        _: &GatewaySettings,
        _: Egress,
        _: Flows,
        _: Switch,
        _: Arc<Counters>,
    ) -> Self {
        Self
    }
}

pub async fn serve<Dns>(guest: Guest, _: Rc<GuestNat>, _: Dns) -> io::Result<()> {
    match guest {}
}

pub fn reset_unserved() {}
