//! Who belongs to a mesh. The secret seeds the authority's key; the authority's signature on a
//! certificate makes a member.

mod certificate;
mod entropy;
mod identity;
mod name;
mod secret;

pub use certificate::{Certificate, Claims, MAX_ADDRESSES, NodeId};
pub use entropy::{Entropy, derive};
pub use identity::{Identity, Mesh, NodeKey};
pub use name::Name;
pub use secret::{Secret, redact};
