//! The node info, in which each member tells the whole mesh who it is and where it can be dialled.
//!
//! OLSR floods it as opaque bytes. They hold the address claim behind its length, the list of endpoints, and
//! one byte each for the routing mode and the metric. Any further bytes are for later versions.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::cursor::{Cursor, with_length};
use crate::olsr::wire::Bytes;
use crate::olsr::{Metric, Mode, Settings, Speaker};
use crate::overlay::{emit_endpoints, parse_endpoints};
use crate::trust::{AddressClaim, Certificate, InvalidStatement, Verifier};

/// A member's node info, with its certificate verified.
pub struct NodeInfo {
    pub address_claim: Arc<AddressClaim>,
    /// The member's run, as the router knows it.
    pub speaker: Speaker,
    /// Where the member can be dialled.
    pub endpoints: Vec<SocketAddr>,
    /// The member's routing mode, or `None` for one that only a later version knows.
    mode: Option<Mode>,
    /// The member's metric, or `None` for one that only a later version knows.
    metric: Option<Metric>,
    encoded: Bytes,
}

impl NodeInfo {
    /// Encodes the node info of a node that has this claim, these endpoints and these settings.
    pub fn emit(address_claim: &AddressClaim, endpoints: &[SocketAddr], routing: &Settings) -> Vec<u8> {
        let mut bytes = with_length(address_claim.encoded());
        bytes.extend(emit_endpoints(endpoints));
        bytes.push(routing.mode as u8);
        bytes.push(routing.metric as u8);
        bytes
    }

    /// Decodes a node info. Verification is slow, so it is skipped if the claim is the `known` one.
    ///
    /// If the member signs its routing messages, the caller must verify its signature on the whole node info.
    /// That covers the claim too, whose own signature is therefore checked only for other members.
    pub fn parse(
        verifier: &impl Verifier,
        bytes: &Bytes,
        known: Option<&Arc<AddressClaim>>,
    ) -> Result<Self, InvalidStatement> {
        let mut input = Cursor(bytes);
        let encoded_claim = input.long_bytes()?;
        let address_claim = match known {
            Some(known) if known.encoded() == encoded_claim => known.clone(),
            _ => {
                let claim = AddressClaim::parse(verifier, encoded_claim)?;
                let is_believed = claim.signs_routing() || claim.is_signed();
                is_believed.then(|| Arc::new(claim)).ok_or(InvalidStatement::Forged)?
            }
        };
        let speaker = Speaker {
            key: address_claim.certificate.key.verifier().ok_or(InvalidStatement::Malformed)?,
            run: u64::from_be_bytes(address_claim.boot.0),
            signs: address_claim.signs_routing(),
            may_announce: !address_claim.certificate.claims.grants.is_empty(),
        };
        Ok(Self {
            address_claim,
            speaker,
            encoded: bytes.clone(),
            endpoints: parse_endpoints(&mut input)?,
            mode: Mode::ALL.get(usize::from(input.u8()?)).map(|&(_, mode)| mode),
            metric: Metric::ALL.get(usize::from(input.u8()?)).map(|&(_, metric)| metric),
        })
    }

    /// Returns the address claim in an encoded node info, if it is valid and is not `own`.
    pub fn claim_other_than(
        own: &AddressClaim,
        verifier: &impl Verifier,
        bytes: &[u8],
    ) -> Option<AddressClaim> {
        let encoded_claim = Cursor(bytes).long_bytes().ok()?;
        if encoded_claim == own.encoded() {
            return None;
        }
        AddressClaim::parse(verifier, encoded_claim).ok()
    }

    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    pub fn certificate(&self) -> &Arc<Certificate> {
        &self.address_claim.certificate
    }

    /// Returns a warning for the user if the member's routing does not work with `ours`.
    pub fn mismatch(&self, ours: &Settings) -> Option<String> {
        let warning = |key: &str, their_value: Option<&str>, our_value: &str, harm: &str| {
            let name = self.certificate().name();
            let their_value = their_value.unwrap_or("of a newer tunhop");
            format!(
                "{name} has `routing.{key}` {their_value} and this node {our_value}, so {harm}; give both the same"
            )
        };
        if !self.mode.is_some_and(|mode| mode.works_with(ours.mode)) {
            Some(warning("mode", self.mode.map(Mode::name), ours.mode.name(), "routes between us fail"))
        } else if self.metric != Some(ours.metric) && ours.mode.uses_metric() {
            Some(warning("metric", self.metric.map(Metric::name), ours.metric.name(), "routes can loop"))
        } else {
            None
        }
    }
}
