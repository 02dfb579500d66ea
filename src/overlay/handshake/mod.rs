//! Handshakes: Noise XX, behind a gate that only members pass.
//!
//! ```text
//! Knock       ->             the gate's tag shows a member; only that tag is kept
//!             <- Cookie      binds what follows to this address and these few seconds
//! Initiation  ->             the first public-key operation
//!             <- Response    the responder's certificate
//! Finish      ->             the initiator's certificate
//!             <- Confirm     a control frame under the new keys
//! ```
//! Through relays a handshake starts at the initiation, since every hop has vouched for the sender.
//! Only the initiator resends.

mod budget;
mod cookie;
mod credentials;
mod gate;
mod handshaker;
mod initiator;
pub mod knock;
mod noise;
mod responder;

pub use budget::host_of;
pub use cookie::{Cookie, CookieKey};
pub use gate::{Envelope, Gate, Gates, Incoming};
pub use handshaker::Handshaker;
pub use initiator::Goal;
