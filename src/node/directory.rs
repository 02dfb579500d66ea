//! Every member's certificate. Each floods its own as its OLSR note.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::cursor::{Cursor, Malformed};
use crate::olsr::wire::Bytes;
use crate::olsr::{Metric, Mode, Router, Settings};
use crate::overlay::{BootId, emit_endpoints, parse_endpoints};
use crate::trust::{Certificate, Mesh, NodeId};

pub fn note(
    boot: BootId,
    certificate: &Certificate,
    endpoints: &[SocketAddr],
    routing: &Settings,
) -> Vec<u8> {
    let (certificate, endpoints) = (certificate.encoded(), emit_endpoints(endpoints));
    let routing = [routing.mode as u8, routing.metric as u8];
    [&boot.0[..], &(certificate.len() as u16).to_be_bytes(), certificate, &endpoints, &routing].concat()
}

pub struct Member {
    pub certificate: Arc<Certificate>,
    pub boot: BootId,
    /// Where it can be dialled.
    pub endpoints: Vec<SocketAddr>,
    /// Absent if they are of a later version.
    mode: Option<Mode>,
    metric: Option<Metric>,
}

impl Member {
    /// Bytes after the metric are for later versions.
    fn parse(mesh: &Mesh, originator: NodeId, note: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(note);
        let (boot, length) = (BootId(input.array()?), input.u16()?);
        let certificate =
            mesh.verify(input.bytes(length.into())?).ok().filter(|certificate| certificate.id == originator);
        Ok(Self {
            certificate: Arc::new(certificate.ok_or(Malformed)?),
            boot,
            endpoints: parse_endpoints(&mut input)?,
            mode: Mode::ALL.get(usize::from(input.u8()?)).map(|&(_, mode)| mode),
            metric: Metric::ALL.get(usize::from(input.u8()?)).map(|&(_, metric)| metric),
        })
    }

    /// Why its routing does not work with `ours`, if it does not.
    pub fn mismatch(&self, ours: &Settings) -> Option<String> {
        let (key, theirs, ours, harm) = if !self.mode.is_some_and(|mode| mode.works_with(ours.mode)) {
            ("mode", self.mode.map(Mode::name), ours.mode.name(), "routes between us fail")
        } else if self.metric != Some(ours.metric) && ours.mode != Mode::Reactive {
            ("metric", self.metric.map(Metric::name), ours.metric.name(), "routes can loop")
        } else {
            return None;
        };
        let (name, theirs) = (self.certificate.name(), theirs.unwrap_or("of a newer tunhop"));
        Some(format!(
            "{name} has `routing.{key}` {theirs} and this node {ours}, so {harm}; give both the same"
        ))
    }
}

#[derive(Default)]
pub struct Directory {
    /// Each note with its verdict, so that no signature is checked twice.
    notes: BTreeMap<NodeId, (Bytes, Option<Member>)>,
}

impl Directory {
    /// Catches up with the router's notes, and calls `on_new` for each valid one that changed.
    pub fn update(&mut self, mesh: &Mesh, router: &Router, mut on_new: impl FnMut(&Member)) {
        let mut before = std::mem::take(&mut self.notes);
        for (id, note) in
            router.notes().filter_map(|(originator, note)| Some((NodeId::from_address(originator)?, note)))
        {
            let entry = before.remove(&id).filter(|(known, _)| known == note).unwrap_or_else(|| {
                let member = Member::parse(mesh, id, note).ok();
                member.iter().for_each(&mut on_new);
                (note.clone(), member)
            });
            self.notes.insert(id, entry);
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.notes.values().filter_map(|(_, member)| member.as_ref())
    }

    pub fn certificate(&self, id: NodeId) -> Option<&Arc<Certificate>> {
        self.notes.get(&id)?.1.as_ref().map(|member| &member.certificate)
    }
}
