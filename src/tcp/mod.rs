//! TCP (RFC 9293) as a state machine, with no I/O and no clock. docs/tcp.md maps the RFCs to this code.
//!
//! A [`Connection`] takes parsed [`Segment`]s and puts out offloaded packets. It opens and closes by itself,
//! and leaves the bytes to its two halves:
//!
//! - `send` has the data that is not acknowledged yet. It finds losses with SACK and RACK-TLP, and BBR says
//!   how fast it may go.
//! - `receive` puts segments in order, and offers a window that follows the reader's speed.
//!
//! All buffers draw on one `budget`. Sequence numbers wrap only on the wire; see `sequence`.

mod budget;
mod buffer;
mod connection;
mod handshake;
mod keepalive;
mod options;
mod range_set;
mod receive;
mod resets;
mod segment;
mod send;
mod sequence;

#[cfg(test)]
mod tests;
mod time_wait;
mod timestamps;

pub use connection::{Config, Connection, Failure};
pub use segment::{Ends, Segment};
pub use time_wait::TimeWait;
