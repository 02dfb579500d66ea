//! The inquiries of `tunhop ping` and `tunhop trace`, which ask a member whether it is there, and where it
//! sends packets for another.
//!
//! An inquiry travels end to end in control frames, so it needs no TUN device and passes every firewall.

mod machine;
mod step;
mod wire;

pub use machine::{Action, Answer, Inquiries};
pub use step::{Reason, Step};
