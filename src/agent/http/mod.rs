//! The read-only web site: a map of the mesh, metrics, and a health check.
//!
//! The `site` takes connections, and `pages` answers each request.
//! The map is drawn in the browser, by map.js.

mod metrics;
mod pages;
mod site;

pub use self::site::Site;
