//! Invites, revokes and rotates with no node running, so that no node has to hold the secret.
//!
//! What has been signed is written down in a folder, usually the secret's own. Its lists are those of a state
//! folder, so a node that does run from there knows of it too.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ipnetwork::Ipv4Network;

use super::identity::unix_time;
use super::invitations::Inviter;
use super::lists::Lists;
use super::register::{self, Register};
use super::revocations;
use super::selection::Selection;
use crate::agent::control::{InviteRequest, Invited};
use crate::config::Settings;
use crate::os::{files, host};
use crate::trust::{Certificate, Entropy, MAX_REVOCATIONS, Mesh, Revocation, Rotation, Secret, WallClock};

/// Other commands hold the folder's lock only for a moment each. Whoever holds it this long is a node.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(5);

const OTHER_FOLDER: &str = "name a folder for the lists of invited and revoked members with --ledger";

/// The secret, and the lists of what it has signed.
pub struct Ledger {
    secret: Secret,
    mesh: Mesh,
    folder: PathBuf,
    invited: Vec<Arc<Certificate>>,
    revoked: Vec<Revocation>,
    /// This is the lock that a node takes on its state folder.
    _lock: File,
}

impl Ledger {
    pub fn open(secret: Secret, folder: &Path) -> Result<Self> {
        let lock = lock(folder)?;
        let mesh = secret.mesh();
        let lists = Lists::in_folder(folder);
        let invited = lists.invited(&mesh)?;
        let revoked = lists.revocations(&mesh)?;
        Ok(Self { secret, mesh, folder: folder.into(), invited, revoked, _lock: lock })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Returns the IPv4 subnet that is on record, if any.
    pub fn subnet(&self) -> Result<Option<Ipv4Network>> {
        self.lists().subnet(&self.mesh)
    }

    pub fn store_subnet(&self, subnet: Ipv4Network) -> Result<()> {
        self.lists().store_subnet(&self.mesh, subnet).map_err(with_remedy)
    }

    /// Certifies a member, records it, and returns its invitation.
    pub fn invite(&mut self, request: &InviteRequest, settings: &Settings) -> Result<Invited> {
        let automatic = [settings.subnet.into(), self.mesh.automatic_ipv6_subnet()];
        let inviter = Inviter {
            secret: &self.secret,
            register: self.register(),
            subnets: if settings.addresses.is_empty() { &automatic } else { &settings.addresses },
            settings,
            peers: settings.peers.iter().map(ToString::to_string).collect(),
            revoke_flags: " --secret-file FILE",
        };
        let (certificate, invited) = inviter.invite(request)?;
        register::enter(&mut self.invited, certificate)?;
        self.lists().store_invited(&self.mesh, &self.invited).map_err(with_remedy)?;
        Ok(invited)
    }

    /// Signs and records the revocations of the members that have the name or the key in `target`.
    pub fn revoke(&mut self, target: &str) -> Result<Vec<Revocation>> {
        let Some(signed) = revocations::sign(&self.secret, target, &self.register())? else {
            bail!(
                "{} lists no invitation for {target}. If it was made elsewhere, give the member's key in place \
                 of its name; `tunhop members --json` shows that",
                self.folder.display()
            );
        };
        for revocation in &signed.revocations {
            if self.revoked.iter().all(|known| known.key != revocation.key) {
                self.revoked.push(revocation.clone());
            }
        }
        ensure!(self.revoked.len() <= MAX_REVOCATIONS, "a mesh has at most {MAX_REVOCATIONS} revocations");
        self.lists().store_revocations(&self.mesh, self.revoked.iter()).map_err(with_remedy)?;
        Ok(signed.revocations)
    }

    /// Returns who a rotation would keep of the members that are on record.
    pub fn selection(&self, without: &[String]) -> Result<Selection> {
        let selection = Selection::new(&self.register(), without, None, WallClock(unix_time())).context(
            "the ledger lists only invited members; name any other with --without when you apply this",
        )?;
        ensure!(
            !selection.kept().is_empty(),
            "{} lists no member to keep; {OTHER_FOLDER}",
            self.folder.display()
        );
        Ok(selection)
    }

    /// Makes a new secret with a list of the members that `selection` keeps, and signs the rotation to it.
    /// The old secret and its lists stay as they are.
    pub fn rotate(&self, selection: &Selection) -> Result<(Secret, Rotation)> {
        let entropy = &mut Entropy::Fresh(host::random);
        let (secret, rotation) = Rotation::empty(&self.mesh).rotate(&self.secret, &selection.kept(), entropy);
        let members = Vec::from_iter(rotation.members().cloned());
        self.lists().store_invited(&secret.mesh(), &members).map_err(with_remedy)?;
        Ok((secret, rotation))
    }

    /// Notes that a rotation away from this secret has been handed to the user.
    pub fn mark_superseded(&self) -> Result<()> {
        self.lists().mark_superseded(&self.mesh).map_err(with_remedy)
    }

    pub fn is_superseded(&self) -> bool {
        self.lists().is_superseded(&self.mesh)
    }

    pub fn generation(&self) -> u32 {
        self.mesh.generation()
    }

    fn lists(&self) -> Lists<'_> {
        Lists::in_folder(&self.folder)
    }

    fn register(&self) -> Register<'_> {
        Register::new(self.invited.iter(), self.revoked.iter())
    }
}

fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    anyhow::anyhow!("{error:#}; {OTHER_FOLDER}")
}

fn lock(folder: &Path) -> Result<File> {
    let unusable = || format!("cannot use {}; {OTHER_FOLDER}", folder.display());
    let lock = files::create_private_dir(folder)
        .and_then(|()| files::open_to_lock(folder))
        .with_context(unusable)?;
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match lock.try_lock() {
            Ok(()) => return Ok(lock),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(LOCK_POLL_INTERVAL)
            }
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "a node is running from {}; leave --secret-file out, so that it does this",
                    folder.display()
                )
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
    }
}
