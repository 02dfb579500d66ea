//! Route discovery by flooding, as in MPRDV (Allard, Jacquet and Viennot). It is not in the RFC.
//!
//! A node floods a ROUTE `message` for each of its `searches`. The node that is sought answers with a flood
//! of its own, which leaves `reverse_routes` to it everywhere. The reactive mode finds all its routes this
//! way, and the cluster mode repairs its routes to clusterheads.

mod message;
mod reverse_routes;
mod searches;

#[cfg(test)]
pub use message::RouteMessage;
pub use message::RouteRequest;
pub use reverse_routes::ReverseRouteSet;
pub use searches::Searches;
