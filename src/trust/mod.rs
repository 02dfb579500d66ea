//! Who belongs to a mesh. The secret seeds the authority's key; the authority's signature on a
//! certificate makes a member, and on a revocation unmakes one.

mod address_claim;
mod certificate;
mod entropy;
mod identity;
mod invitation;
mod key;
mod name;
mod revocation;
mod secret;
mod text;

pub use address_claim::{AddressClaim, BootId};
pub use certificate::{
    Admission, Certificate, Claims, MAX_ADDRESSES, MAX_GRANTS, MAX_GROUPS, NodeId, covers, everything,
};
pub use entropy::{Entropy, derive};
pub use identity::{Identity, Mesh};
pub use invitation::{Invitation, free_address};
pub use key::{NodeKey, PublicKey};
pub use name::{Group, MESH_DOMAIN_SUFFIX, Name};
pub use revocation::{MAX_REVOCATIONS, Revocation};
pub use secret::Secret;
pub use text::redact;
#[cfg(any(test, feature = "fuzz"))]
pub use text::{INVITATION, decode, encode};
