//! Keeps the state folder's lists of members, and what rotations bring, up to date.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use tracing::{debug, error, info, warn};

use super::identity::unix_time;
use super::known::KnownMembers;
use super::last_seen::LastSeen;
use super::register;
use super::state::State;
use crate::config::Settings;
use crate::node::Node;
use crate::trust::{Certificate, Credential, Mesh, Revocation, Rotation};

/// What the node takes back from the state folder when it starts.
pub struct Stored {
    pub revocations: Vec<Revocation>,
    /// The rotation that began its generation, and then any that has left it out.
    pub rotations: Vec<Rotation>,
}

/// A member that a rotation has kept, since its maker had not heard of the revocation.
pub struct Readmitted {
    pub member: Arc<Certificate>,
    /// The list that has its revocation.
    pub list: PathBuf,
}

/// What this node must remember of the mesh's members after this run, and how much of that is on disk.
pub struct Records {
    state: Arc<State>,
    mesh: Mesh,
    /// A holder of the secret keeps these, so that it can revoke a member that is away or has not joined yet.
    invited: Vec<Arc<Certificate>>,
    invited_are_stored: bool,
    /// The number of revocations on disk. The node holds the revocations themselves, and never loses one.
    revocations_stored: usize,
    /// How often the automatic addresses have moved, while that is not on disk.
    unstored_moves: Option<u32>,
    /// The tally of the rotation's items that are on disk.
    rotation_stored: u64,
    left_out_is_stored: bool,
    /// What a rotation has given this node, while that is not on disk.
    unstored_credential: Option<Credential>,
    /// The members that an earlier generation had revoked and that have a ticket all the same.
    readmitted: Vec<Readmitted>,
    last_seen: LastSeen,
    failure: Option<String>,
}

impl Records {
    /// Reads the records of `mesh`.
    pub fn load(state: State, mesh: Mesh) -> Result<(Self, Stored)> {
        let invited = state.lists().invited(&mesh)?;
        let revocations = state.lists().revocations(&mesh)?;
        let rotation = state.lists().rotation(&mesh)?;
        let left_out_by = state.lists().left_out_by(&mesh);
        // This list only informs, so one that cannot be read counts as empty.
        let last_seen = LastSeen::new(state.lists().last_seen(&mesh).unwrap_or_default());
        let records = Self {
            state: Arc::new(state),
            mesh,
            invited,
            invited_are_stored: true,
            revocations_stored: revocations.len(),
            unstored_moves: None,
            rotation_stored: rotation.tally(),
            left_out_is_stored: left_out_by.is_some(),
            unstored_credential: None,
            readmitted: Vec::new(),
            last_seen,
            failure: None,
        };
        let rotations = [rotation].into_iter().chain(left_out_by).collect();
        Ok((records, Stored { revocations, rotations }))
    }

    pub fn state(&self) -> &Arc<State> {
        &self.state
    }

    pub fn mesh(&self) -> &Mesh {
        &self.mesh
    }

    /// Returns how often the automatic addresses have moved.
    pub fn moves(&self) -> Result<u32> {
        self.unstored_moves.map_or_else(|| self.state.lists().moves(&self.mesh), Ok)
    }

    /// Counts one more move, and returns how many there have been.
    pub fn count_move(&mut self) -> Result<u32> {
        let moves = self.moves()?;
        Ok(*self.unstored_moves.insert(moves.wrapping_add(1)))
    }

    /// Returns why the last call of [`Self::store`] failed, if it did.
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub fn known_members<'a>(&'a self, node: &'a Node) -> KnownMembers<'a> {
        KnownMembers::new(node, &self.invited, &self.last_seen)
    }

    /// Notes which members are reachable now.
    pub fn observe(&mut self, node: &Node) {
        self.last_seen.observe(unix_time(), node);
    }

    pub fn is_last_seen_due(&self) -> bool {
        self.last_seen.is_write_due(unix_time())
    }

    /// Returns the work of storing when members were last seen, if there is any. It blocks.
    pub fn last_seen_write(&mut self) -> Option<impl FnOnce() + Send + use<>> {
        let list = self.last_seen.take_list(unix_time())?;
        let state = self.state.clone();
        let mesh = self.mesh.clone();
        Some(move || {
            if let Err(error) = state.lists().store_last_seen(&mesh, &list) {
                debug!(error = format!("{error:#}"), "times of members not stored");
            }
        })
    }

    /// Adds a member that this node is inviting. If that cannot be written at once, it is not added.
    pub fn add_invited(&mut self, member: Arc<Certificate>) -> Result<()> {
        let mut invited = self.invited.clone();
        register::enter(&mut invited, member)?;
        self.state.lists().store_invited(&self.mesh, &invited)?;
        self.invited = invited;
        Ok(())
    }

    /// Notes an invited member that the node has heard from, if this node is one that could revoke it.
    pub fn handle_invited(&mut self, member: Arc<Certificate>, settings: &Settings) {
        let is_ours = settings.secret.is_some() && self.mesh.has_issued(&member);
        if is_ours && register::enter(&mut self.invited, member).unwrap_or(false) {
            self.invited_are_stored = false;
        }
    }

    /// Goes on with the lists of the generation that `credential` leads into.
    pub fn move_to(&mut self, credential: Credential) {
        self.mesh = credential.mesh();
        self.revocations_stored = 0;
        self.left_out_is_stored = false;
        self.unstored_credential = Some(credential);
    }

    /// Brings the lists of members in line with the tickets that have come so far.
    pub fn follow(&mut self, rotation: &Rotation, settings: &Settings) {
        self.last_seen.follow(rotation);
        let before = self.invited.clone();
        for member in self.invited.extract_if(.., |member| !rotation.carry(member)) {
            info!("a rotation has ended the invitation of {}", member.name());
        }
        self.invited_are_stored &= self.invited == before;
        for member in rotation.members().filter(|member| member.is_invited()) {
            self.handle_invited(member.clone(), settings);
        }
    }

    /// Looks for revocations that the rotations have overlooked. Only a person can sign one again, since a
    /// thief of the old secret may have made it.
    pub fn find_readmitted(&mut self, node: &Node) {
        self.readmitted.clear();
        for mesh in node.generations().iter().skip(1) {
            let lists = self.state.lists();
            for revocation in lists.revocations(mesh).unwrap_or_default() {
                let member = node.rotations().current().member(revocation.key).cloned();
                self.readmitted
                    .extend(member.map(|member| Readmitted { member, list: lists.revocations_path(mesh) }));
            }
        }
        for Readmitted { member, .. } in self.readmitted(node) {
            error!("{} was revoked, but a rotation has kept it; see `tunhop doctor`", member.name());
        }
    }

    /// Returns those whom [`Self::find_readmitted`] has found, and who have not been revoked again.
    pub fn readmitted<'a>(&'a self, node: &'a Node) -> impl Iterator<Item = &'a Readmitted> {
        self.readmitted.iter().filter(|readmitted| !node.is_revoked(&readmitted.member))
    }

    /// Logs a revocation that the node has applied. Another member's is not news if it is on disk already.
    pub fn log_revocation(&self, revocation: &Revocation, node: &Node) {
        if revocation.key == node.own().key {
            error!("this node has been revoked, and is no longer a member; ask for a new invitation");
        } else if node.revocations().len() > self.revocations_stored {
            info!("{} has been revoked", revocation.name);
        }
    }

    /// Writes what has changed. After a failure, such as a full disk, the next call tries again.
    pub fn store(&mut self, node: &Node) {
        let failure = self.write_changes(node).err().map(|error| format!("{error:#}"));
        match (&self.failure, &failure) {
            (None, Some(failure)) => {
                warn!("{failure}; it is in force, and will be written when that is possible")
            }
            (Some(_), None) => info!("the state folder is up to date again"),
            _ => {}
        }
        self.failure = failure;
    }

    fn write_changes(&mut self, node: &Node) -> Result<()> {
        let revocation_count = node.revocations().len();
        if revocation_count != self.revocations_stored {
            self.state.lists().store_revocations(&self.mesh, node.revocations())?;
            self.revocations_stored = revocation_count;
        }
        if let Some(moves) = self.unstored_moves {
            self.state.lists().store_moves(&self.mesh, moves)?;
            self.unstored_moves = None;
        }
        if !self.invited_are_stored {
            self.state.lists().store_invited(&self.mesh, &self.invited)?;
            self.invited_are_stored = true;
        }
        let rotation = node.rotations().current();
        if rotation.tally() != self.rotation_stored {
            self.state.lists().store_rotation(&self.mesh, rotation)?;
            self.rotation_stored = rotation.tally();
        }
        if node.rotations().is_left_out() && !self.left_out_is_stored {
            self.state.lists().store_left_out_by(&self.mesh, node.rotations().newest())?;
            self.left_out_is_stored = true;
        }
        // This comes last, since the next start reads the lists of the generation that it names.
        if let Some(credential) = &self.unstored_credential {
            self.state.store_rotated(credential)?;
            self.unstored_credential = None;
            node.generations().iter().skip(1).for_each(|former| self.state.lists().discard(former));
        }
        Ok(())
    }
}
