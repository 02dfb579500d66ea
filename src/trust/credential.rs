//! The two ways into a mesh.

use super::{Invitation, Mesh, Secret};

pub enum Credential {
    Invitation(Box<Invitation>),
    Secret(Secret),
}

impl Credential {
    pub fn mesh(&self) -> Mesh {
        match self {
            Self::Invitation(invitation) => invitation.mesh.clone(),
            Self::Secret(secret) => secret.mesh(),
        }
    }
}
