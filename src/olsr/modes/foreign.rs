//! How a node relays the messages of a mode that it does not run.
//!
//! It learns nothing from them, but it passes them on as that mode's own nodes would.

use super::discovery::RouteRequest;
use super::received::{Handling, Received};
use crate::cursor::Malformed;
use crate::olsr::flooding::Urgency;
use crate::olsr::wire::Kind;

/// Returns the handling of a message that the running mode has no use for.
pub fn handle_message(received: &Received) -> Result<Handling, Malformed> {
    Ok(match received.message.kind {
        Kind::TC_CLUSTER => Handling::Forward(Urgency::News),
        Kind::ROUTE => RouteRequest::read(received)?.into_handling(received.message),
        _ => Handling::Default,
    })
}
