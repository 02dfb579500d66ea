//! The Noise exchange itself, and what each side says about itself inside it.

use std::sync::{Arc, Mutex};

use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::{CryptoResolver, DefaultResolver};
use snow::types::{Cipher as NoiseCipher, Dh, Hash, Random};
use snow::{Builder, HandshakeState};
use zeroize::Zeroizing;

use super::credentials::Credentials;
use crate::cursor::{Cursor, with_length};
use crate::overlay::session::{Role, Terms};
use crate::overlay::{Abilities, DropReason, KeyIndex, Session};
use crate::sync::lock;
use crate::time::Time;
use crate::trust::{AddressClaim, Entropy, InvalidStatement};

const PROTOCOL: &str = "Noise_XXpsk3_25519_ChaChaPoly_SHA256";
const PROLOGUE: &[u8] = b"tunhop 1";
/// The pre-shared key is mixed in at the end of the third message, as `psk3` in the protocol's name says.
const PSK_POSITION: u8 = 3;

/// The most that Noise adds to a payload here: two keys and two tags.
const MAX_EXPANSION: usize = 96;

/// What a side says about itself, as the payload of the second or third Noise message.
pub struct Introduction {
    index: KeyIndex,
    abilities: Abilities,
    address_claim: AddressClaim,
}

/// One side's state in one Noise handshake.
pub struct Exchange {
    state: Box<HandshakeState>,
    local_index: KeyIndex,
}

impl Exchange {
    pub fn new(credentials: &mut Credentials, local_index: KeyIndex, role: Role) -> Self {
        let resolver = Box::new(SeededResolver(Mutex::new(credentials.entropy.fork())));
        let psk = credentials.identity.mesh.shared_key("handshake");
        let build = || {
            let builder = Builder::with_resolver(PROTOCOL.parse()?, resolver);
            let builder = builder
                .prologue(PROLOGUE)?
                .psk(PSK_POSITION, &psk)?
                .local_private_key(credentials.identity.key.private())?;
            match role {
                Role::Initiator => builder.build_initiator(),
                Role::Responder => builder.build_responder(),
            }
        };
        Self {
            state: Box::new(build().expect("the protocol's name and key sizes are constants")),
            local_index,
        }
    }

    /// Returns the next Noise message, which carries `payload`.
    pub fn write(&mut self, payload: &[u8]) -> Result<Vec<u8>, DropReason> {
        let mut message = vec![0; payload.len() + MAX_EXPANSION];
        let length = self.state.write_message(payload, &mut message).map_err(|_| DropReason::BadHandshake)?;
        message.truncate(length);
        Ok(message)
    }

    /// Returns the payload of the next Noise message. One that fails leaves the exchange as it was.
    pub fn read(&mut self, message: &[u8]) -> Result<Vec<u8>, DropReason> {
        let mut payload = vec![0; message.len()];
        let length = self.state.read_message(message, &mut payload).map_err(|_| DropReason::BadHandshake)?;
        payload.truncate(length);
        Ok(payload)
    }

    pub fn write_introduction(&mut self, credentials: &Credentials) -> Result<Vec<u8>, DropReason> {
        let flags = [credentials.abilities.flags()];
        self.write(
            &[&self.local_index.bytes()[..], &flags, &with_length(credentials.address_claim.encoded())]
                .concat(),
        )
    }

    /// Accepts only a current certificate of this mesh, for the key that the peer has just proved.
    pub fn read_introduction(
        &mut self,
        credentials: &Credentials,
        message: &[u8],
    ) -> Result<Introduction, DropReason> {
        let payload = self.read(message)?;
        let mut input = Cursor(&payload);
        let index = input.array()?.into();
        let flags = input.u8()?;
        let address_claim = match AddressClaim::parse(&credentials.identity.mesh, input.long_bytes()?) {
            Ok(claim) => claim,
            Err(InvalidStatement::TooNew) => return Err(DropReason::TooNew),
            Err(_) => return Err(DropReason::BadHandshake),
        };
        if self.state.get_remote_static() != Some(&address_claim.certificate.key.exchange) {
            return Err(DropReason::BadHandshake);
        }
        if address_claim.certificate.has_expired(credentials.clock) {
            return Err(DropReason::Expired);
        }
        Ok(Introduction { index, abilities: Abilities::from_flags(flags), address_claim })
    }

    /// Derives the session, once all three messages have been exchanged.
    pub fn session(&mut self, now: Time, credentials: &Credentials, peer: Introduction) -> Arc<Session> {
        let keys = Zeroizing::new(self.state.dangerously_get_raw_split());
        let (initiator_key, responder_key) = &*keys;
        let role = if self.state.is_initiator() { Role::Initiator } else { Role::Responder };
        let terms = Terms {
            own_abilities: credentials.abilities,
            peer_abilities: peer.abilities,
            peer: peer.address_claim.certificate.clone(),
            address_claim: Arc::new(peer.address_claim),
            local_index: self.local_index,
            remote_index: peer.index,
            role,
            created: now,
        };
        Arc::new(match role {
            Role::Initiator => Session::new(terms, initiator_key, responder_key),
            Role::Responder => Session::new(terms, responder_key, initiator_key),
        })
    }
}

/// Gives snow its own primitives, with ephemeral keys drawn from the node's entropy so that a simulation
/// replays.
struct SeededResolver(Mutex<Entropy>);

impl Random for Entropy {
    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), snow::Error> {
        self.fill(bytes);
        Ok(())
    }
}

impl CryptoResolver for SeededResolver {
    fn resolve_rng(&self) -> Option<Box<dyn Random>> {
        Some(Box::new(lock(&self.0).fork()))
    }

    fn resolve_dh(&self, choice: &DHChoice) -> Option<Box<dyn Dh>> {
        DefaultResolver.resolve_dh(choice)
    }

    fn resolve_hash(&self, choice: &HashChoice) -> Option<Box<dyn Hash>> {
        DefaultResolver.resolve_hash(choice)
    }

    fn resolve_cipher(&self, choice: &CipherChoice) -> Option<Box<dyn NoiseCipher>> {
        DefaultResolver.resolve_cipher(choice)
    }
}
