//! OLSR, RFC 3626. Section numbers in this folder are that RFC's.
//!
//! [`Router`] is one node. HELLOs feed the `neighborhood`, which picks MPRs (`mpr`); the MPRs flood
//! TC, MID and HNA messages into the other `bases`; `routes` turns those into next hops.
//! `bulletin` is our addition: it makes flooding reliable, so that changes can be sent once and at once.
//! `modes` holds what fisheye, clusters and on-demand routing add.

mod advertiser;
mod bases;
mod bulletin;
mod hysteresis;
mod modes;
pub mod mpr;
mod neighborhood;
mod outbox;
mod reception;
mod router;
mod routes;
mod schedule;
mod settings;
mod tuning;
pub mod wire;

pub use bases::LinkId;
pub use outbox::Transmit;
pub use router::{DialectMismatch, Router};
pub use routes::Routes;
pub use settings::{
    Dialect, Flooding, HysteresisSettings, Metric, Mode, Period, Settings, TcRedundancy, Timers,
};

/// Section 3.1.
pub const PORT: u16 = 698;
