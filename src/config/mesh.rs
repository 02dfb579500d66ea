//! The keys for how a node takes part in the mesh: its use of gateways, its sessions, and plain OLSR.

use std::time::Duration;

use super::addresses::Prefix;
use super::keys::Keys;
use super::{ConfigError, routing};
use crate::node::{self, GatewayPolicy};
use crate::os::{host, udp};
use crate::overlay::{self, Abilities, Cipher, ROTATE_AFTER, ROTATE_AFTER_FRAMES};
use crate::plain;

const MAX_ACCEPTED_PREFIXES: usize = 512;
const MAX_PLAIN_INTERFACES: usize = 16;
const MIN_ROTATE_AFTER: Duration = Duration::from_secs(1);
const MIN_ROTATE_AFTER_FRAMES: u64 = 1000;

/// Reads the keys of the control plane.
pub fn node(keys: &mut Keys, threads: usize) -> Result<node::Settings, ConfigError> {
    Ok(node::Settings {
        gateways: gateways(keys)?,
        overlay: overlay(keys, threads)?,
        routing: routing::read(keys)?,
    })
}

/// Reads the `plain_olsr` section. Returns `None` if it names no interface.
pub fn plain_olsr(keys: &mut Keys) -> Result<Option<plain::Settings>, ConfigError> {
    let interfaces = keys.list("plain_olsr.interfaces", MAX_PLAIN_INTERFACES)?;
    let dialect = keys.choice("plain_olsr.dialect", &plain::DIALECTS)?;
    Ok(if interfaces.is_empty() { None } else { Some(plain::Settings { interfaces, dialect }) })
}

fn gateways(keys: &mut Keys) -> Result<GatewayPolicy, ConfigError> {
    let default = GatewayPolicy::default();
    let exit = keys.get("gateways.exit", default.exit)?;
    let subnets = keys.get("gateways.subnets", default.subnets)?;
    let accepted_by_default = default.accept_plain.into_iter().map(Prefix).collect();
    let accepted = keys.list_or("gateways.accept_plain", MAX_ACCEPTED_PREFIXES, accepted_by_default)?;
    Ok(GatewayPolicy {
        exit,
        subnets,
        accept_plain: accepted.into_iter().map(|Prefix(prefix)| prefix).collect(),
    })
}

/// Reads the overlay's keys. Key rotation can be made more frequent than its default, but not less.
fn overlay(keys: &mut Keys, threads: usize) -> Result<overlay::Settings, ConfigError> {
    let direct_paths = keys.get("discovery.direct_paths", true)?;
    let pinned_cipher = pinned_cipher(keys)?;
    // A kernel that merges the datagrams of different lanes would reorder flows that several threads open.
    let threads = if udp::keeps_ttls_apart() { threads } else { 1 };
    Ok(overlay::Settings {
        direct_paths,
        requires_signatures: keys.get("routing.require_signatures", false)?,
        abilities: Abilities::new(pinned_cipher.unwrap_or_else(fastest_cipher), threads),
        is_cipher_pinned: pinned_cipher.is_some(),
        rotate_after: keys.within("keys.rotate_after", ROTATE_AFTER, MIN_ROTATE_AFTER..=ROTATE_AFTER)?,
        rotate_after_frames: keys.within(
            "keys.rotate_after_packets",
            ROTATE_AFTER_FRAMES,
            MIN_ROTATE_AFTER_FRAMES..=ROTATE_AFTER_FRAMES,
        )?,
    })
}

fn pinned_cipher(keys: &mut Keys) -> Result<Option<Cipher>, ConfigError> {
    let mut options = vec![("auto", None)];
    options.extend(Cipher::ALL.map(|cipher| (cipher.name(), Some(cipher))));
    let pinned = keys.choice("keys.cipher", &options)?;
    // In software, AEGIS is slow and its timing may depend on the key.
    if pinned == Some(Cipher::Aegis128L) && !host::has_fast_aegis() {
        return Err(
            keys.fault("keys.cipher", "this processor lacks the instructions for aegis-128l; write auto")
        );
    }
    Ok(pinned)
}

fn fastest_cipher() -> Cipher {
    if host::has_fast_aegis() {
        Cipher::Aegis128L
    } else if host::has_fast_aes() {
        Cipher::Aes256Gcm
    } else {
        Cipher::ChaCha20Poly1305
    }
}
