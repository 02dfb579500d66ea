//! TCP in userspace.
//!
//! [`Tcp`] opens and accepts [`Stream`]s, each of which one task drives. The protocol itself is behind
//! [`Connection`]: only that, its `buffers` and its `device` know that it is smoltcp's.

mod budget;
mod buffers;
mod connection;
mod device;
mod stream;

use std::io;
use std::rc::Rc;
use std::time::Duration;

pub use connection::Connection;
pub use stream::Stream;

use self::budget::Budget;
use self::connection::Open;
use super::egress::Egress;
use super::flows::Lease;

/// Opens and accepts connections, which share one budget of memory.
pub struct Tcp {
    egress: Rc<Egress>,
    budget: Rc<Budget>,
    /// A connection on which no byte has moved for this long ends.
    idle_timeout: Duration,
}

impl Tcp {
    pub fn new(egress: Rc<Egress>, idle_timeout: Duration) -> Self {
        Self { egress, budget: Rc::default(), idle_timeout }
    }

    /// Connects to the remote end of the flow of `lease`.
    pub async fn connect(&self, lease: Lease) -> io::Result<Stream> {
        let mut stream = self.new_stream(lease, Open::Active);
        stream.wait_until_established().await?;
        Ok(stream)
    }

    /// Accepts the connection that the packet `syn` opens. The handshake goes on once the stream is spliced.
    pub fn accept(&self, lease: Lease, syn: &[u8]) -> Stream {
        let stream = self.new_stream(lease, Open::Passive);
        stream.handle_syn(syn);
        stream
    }

    fn new_stream(&self, lease: Lease, open: Open) -> Stream {
        let connection = Connection::new(&self.egress, &self.budget, lease.key(), open);
        Stream::new(lease, connection, self.egress.clone(), self.idle_timeout)
    }
}
