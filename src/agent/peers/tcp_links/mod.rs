//! Links over TCP, for networks that block UDP.
//!
//! Any thread puts frames into a connection's `queues`. The stack's thread runs the `connections` themselves.
//! On the stream, `framing` puts each frame behind its length.

mod connections;
mod framing;
mod queues;

pub use self::connections::TcpConnector;
pub use self::queues::{Priority, TcpLinks};
