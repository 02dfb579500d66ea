//! Who belongs to a mesh.
//!
//! The mesh's secret seeds the authority's signing key. That key's signature on a certificate admits a
//! member, and its signature on a revocation shuts one out. A `rotation` replaces the secret.
//! docs/protocol.md has the formats.

mod address_claim;
mod addresses;
mod certificate;
mod credential;
mod entropy;
mod identity;
mod invitation;
mod key;
mod lineage;
mod mesh;
mod name;
mod node_id;
mod revocation;
mod rotation;
mod secret;
mod software;
mod statement;
mod text;
mod wall_clock;

pub use address_claim::{AddressClaim, BootId};
pub use addresses::{DEFAULT_SUBNET, free_address};
pub use certificate::{
    Admission, Certificate, Claims, MAX_ADDRESSES, MAX_GRANTS, MAX_GROUPS, covers, everything, overlap,
    subnet_of,
};
pub use credential::Credential;
pub use entropy::{Entropy, derive, derive_bytes, mask};
pub use identity::Identity;
pub use invitation::{InvalidInvitation, Invitation};
pub use key::{KeyLabel, NodeKey, PublicKey};
pub use mesh::{Mesh, Verifier};
pub use name::{Group, MESH_DOMAIN_SUFFIX, Name, SOUGHT_IN_SEARCH_DOMAINS};
pub use node_id::NodeId;
pub use revocation::{DecodedRevocation, MAX_REVOCATIONS, Revocation, revocations_in};
pub use rotation::{MAX_TICKETS, Passage, Rotation};
pub use secret::{InvalidSecret, Secret};
pub use software::{Capabilities, Capability, Version};
pub use statement::InvalidStatement;
pub use text::redact;
#[cfg(any(test, feature = "fuzz"))]
pub use text::{INVITATION, decode, encode};
pub use wall_clock::WallClock;
