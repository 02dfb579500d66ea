//! Names. Members resolve here; every other name is asked of the exit, which asks its own servers.

mod resolve;
mod server;
mod upstream;

pub use server::serve;
pub use upstream::answer_member;

/// Where an exit answers other members, over UDP at its mesh address. Not 53, which its host may use.
pub const EXIT_PORT: u16 = 65_053;
pub const MAX_QUERIES: usize = 512;
