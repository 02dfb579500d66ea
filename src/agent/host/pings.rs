//! What a gateway needs of its host in order to pass pings on.

use crate::config::Settings;
use crate::os::ping;

/// Whether this node is a gateway that passes pings on, on a host that allows it no unprivileged ping socket.
pub fn needs_raw_sockets_for_ping(settings: &Settings) -> bool {
    let is_gateway = settings.stack.gateway.in_userspace && !settings.announce.prefixes.is_empty();
    is_gateway && !ping::needs_no_privilege()
}
