//! DNS. A node resolves members' names itself, and asks its exit for every other name.
//!
//! A local program asks the [`Server`], which asks the [`Resolver`]. That sends the query through the mesh to
//! the exit's [`Upstream`], which asks the DNS servers of the exit's host. Both have a `cache`. The mesh's
//! own names are in the `zone`.

mod cache;
mod message;
mod question;
mod resolver;
mod server;
mod upstream;
mod zone;

pub use resolver::{Resolver, View, look_up_over};
pub use server::Server;
pub use upstream::Upstream;
