//! The routing protocols that a simulated node can run, each behind the trait [`Station`].
//!
//! `tunhop` is the router that ships, with the `keyring` that it signs by. `aodv` and `dsr` are the baselines
//! that the papers compare with. Their broadcasts wait for their `jitter`, and their packets in a
//! `send_buffer`. Any backlog leaves through a `pacer`.

mod aodv;
mod dsr;
mod jitter;
mod keyring;
mod pacer;
mod send_buffer;
mod station;
mod tunhop;

pub use self::aodv::Aodv;
pub use self::dsr::Dsr;
pub use self::keyring::Keyring;
pub use self::station::{Output, Sent, Station};
pub use self::tunhop::Tunhop;
