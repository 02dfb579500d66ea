//! The ways in which a node finds and reaches other members on the underlay.
//!
//! It finds them as `configured` peers, by `discovery` on the LAN, and in the `endpoint_cache` of its last
//! run. Where UDP is blocked, it reaches them by `tcp_links`.

mod configured;
mod discovery;
mod endpoint_cache;
mod resolver;
mod tcp_links;

pub use self::configured::ConfiguredPeers;
pub use self::discovery::Discovery;
pub use self::endpoint_cache::EndpointCache;
pub use self::tcp_links::{Priority, TcpConnector, TcpLinks};
