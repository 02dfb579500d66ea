//! Links over TCP, for networks that block UDP.
//!
//! Any thread puts frames into a connection's `queues`. The stack's thread runs the `connections` themselves.
//! `dialling` opens one, directly or through a `proxy`, which may speak `socks`.
//! On the stream, `framing` puts each frame behind its length.

mod connections;
mod data_queue;
mod dialling;
mod framing;
mod proxy;
mod queues;
mod socks;

pub use self::connections::TcpConnector;
pub use self::dialling::connect_from;
pub use self::proxy::{is_placeholder, placeholder_for};
pub use self::queues::TcpLinks;
