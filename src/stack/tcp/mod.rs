//! Runs connections of [`crate::tcp`] as tasks, and joins them to the host's sockets.
//!
//! [`Tcp`] opens and accepts [`Stream`]s. [`splice`] joins one to a [`HostSocket`], so that the applications
//! at the two far ends see the bytes and the ending that they would see on one connection.

mod host_socket;
mod liveness;
mod splice;
mod stall;
mod stream;
mod stream_io;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::rc::Rc;
use std::time::Duration;

pub use host_socket::HostSocket;
pub use splice::{Preface, splice};
pub use stall::{close_once_sent, reset_once_delivered};
pub use stream::Stream;
pub use stream_io::StreamIo;

use self::stream::error_of;
use super::egress::Egress;
use super::flows::Lease;
use super::packet::FlowKey;
use crate::forward::{MAX_SEGMENTS, MTU};
use crate::os::host;
use crate::tcp::{Config, Connection, Ends, Failure, Segment};

/// Opens and accepts connections, which share one budget of memory.
pub struct Tcp {
    egress: Rc<Egress>,
    config: Config,
    /// The secret behind initial sequence numbers.
    secret: RandomState,
}

impl Tcp {
    /// A connection ends once it has been idle for `idle_timeout`.
    pub fn new(egress: Rc<Egress>, idle_timeout: Duration) -> Self {
        let config = Config {
            mtu: MTU,
            max_batch: MAX_SEGMENTS,
            keepalive_timeout: idle_timeout,
            budget: Rc::default(),
        };
        Self { egress, config, secret: RandomState::new() }
    }

    /// Connects to the remote end of the flow of `lease`.
    pub async fn connect(&self, lease: Lease) -> io::Result<Stream> {
        let ends = ends_of(lease.key());
        let connection = Connection::connect(host::now(), ends, &self.config, self.secret.hash_one(ends));
        let mut stream = self.new_stream(lease, connection);
        match stream.finish_handshake().await {
            // A connection that was reset had opened first, and may have brought data.
            None | Some(Failure::Reset) => Ok(stream),
            Some(failure) => Err(error_of(failure)),
        }
    }

    /// Answers `syn`. The caller then waits for [`Stream::finish_handshake`].
    pub fn accept(&self, lease: Lease, syn: &Segment) -> Stream {
        let ends = ends_of(lease.key());
        let connection = Connection::accept(host::now(), ends, &self.config, self.secret.hash_one(ends), syn);
        self.new_stream(lease, connection)
    }

    fn new_stream(&self, lease: Lease, connection: Connection) -> Stream {
        Stream::new(lease, connection, self.egress.clone(), self.config.keepalive_timeout)
    }
}

fn ends_of(key: FlowKey) -> Ends {
    Ends { local: key.local, remote: key.remote }
}
