//! Reads and writes the state folder, which holds what a node keeps from one run to the next.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::lists::Lists;
use crate::config::remembered::{self, Change};
use crate::config::{joined, other_users, paths, secret};
use crate::node::Remembered;
use crate::os::{files, folder_holder, host};
use crate::trust::{Credential, Invitation, NodeKey, Secret};

const KEY_FILE: &str = "node.key";
/// The key file starts with this. The format's version, a space and the key in hexadecimal follow.
const KEY_PREFIX: &str = "tunhop-node-key ";
const KEY_VERSION: &str = "1";

const MEMBERS_FILE: &str = "members.json";
const MEMBERS_VERSION: u32 = 1;

/// The contents of [`MEMBERS_FILE`].
#[derive(Serialize, Deserialize)]
struct MembersFile {
    version: u32,
    members: Vec<Remembered>,
}

/// A state folder, locked so that no other node runs from it.
pub struct State {
    folder: PathBuf,
    /// The kernel releases this lock however the process ends.
    _lock: File,
}

impl State {
    /// Makes the folder if it is not there, and locks it.
    pub fn open(folder: &Path) -> Result<Self> {
        let unusable = || unusable(folder);
        let lock = files::create_private_dir(folder)
            .and_then(|()| files::open_to_lock(folder))
            .with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { folder: folder.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                let process = folder_holder::find(folder).map(|node| format!(", as process {}", node.pid));

                bail!(
                    "a node is running from {}{}; `{}` stops it, and a second node needs another --state-dir",
                    folder.display(),
                    process.unwrap_or_default(),
                    down_command(folder)
                )
            }
            Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
        }
    }

    /// Returns where members were last reached.
    /// The file only saves time, so one that cannot be read counts as empty.
    pub fn remembered(&self) -> Vec<Remembered> {
        let bytes = std::fs::read(self.folder.join(MEMBERS_FILE)).unwrap_or_default();
        match serde_json::from_slice(&bytes) {
            Ok(MembersFile { version: MEMBERS_VERSION, members }) => members,
            _ => Vec::new(),
        }
    }

    pub fn store_remembered(&self, members: Vec<Remembered>) -> std::io::Result<()> {
        let bytes = serde_json::to_vec(&MembersFile { version: MEMBERS_VERSION, members })?;
        files::replace(&self.folder.join(MEMBERS_FILE), &bytes)
    }

    pub fn lists(&self) -> Lists<'_> {
        Lists::in_folder(&self.folder)
    }

    /// Stores the invitation with which this node has joined, in place of any secret.
    pub fn store_invitation(&self, invitation: &Invitation) -> Result<()> {
        write(&joined::path(&self.folder), &Zeroizing::new(format!("{}\n", *invitation.to_text())))?;
        remove(&secret::stored_path(&self.folder))
    }

    /// Stores the secret with which this node has joined, in place of any invitation.
    pub fn store_secret(&self, secret: &Secret) -> Result<()> {
        write(&secret::stored_path(&self.folder), &Zeroizing::new(format!("{}\n", *secret.to_text())))?;
        remove(&joined::path(&self.folder))
    }

    /// Stores `invitation`, unless that would replace another way into a mesh.
    pub fn add_invitation(&self, invitation: &Invitation) -> Result<()> {
        self.refuse_to_replace(joined::read(&self.folder)?.as_ref() == Some(invitation))?;
        self.store_invitation(invitation)
    }

    /// Stores `secret`, unless that would replace another way into a mesh.
    pub fn add_secret(&self, secret: &Secret) -> Result<()> {
        self.refuse_to_replace(secret::stored(&self.folder)?.as_ref() == Some(secret))?;
        self.store_secret(secret)
    }

    /// Stores what a rotation has given this node, unless that would replace the way into another mesh.
    pub fn store_rotated(&self, credential: &Credential) -> Result<()> {
        let stored = secret::stored_mesh(&self.folder);
        self.refuse_to_replace(stored.is_some_and(|stored| stored.is_related_to(&credential.mesh())))?;
        self.store_credential(credential)
    }

    /// Stores an invitation or a secret, in place of whichever was there.
    pub fn store_credential(&self, credential: &Credential) -> Result<()> {
        match credential {
            Credential::Invitation(invitation) => self.store_invitation(invitation),
            Credential::Secret(secret) => self.store_secret(secret),
        }
    }

    fn refuse_to_replace(&self, is_same: bool) -> Result<()> {
        if !is_same && other_users::has_joined(&self.folder) {
            bail!(
                "{} has joined a mesh in another way already; run `tunhop leave` first",
                self.folder.display()
            );
        }
        Ok(())
    }

    pub fn store_settings(&self, values: &remembered::Remembered) -> Result<()> {
        write(&remembered::path(&self.folder), &values.to_text())
    }

    /// Makes `changes` to the remembered settings. They must have been found valid. Returns those that undo
    /// them.
    pub fn change_settings(&self, changes: &[Change]) -> Result<Vec<Change>> {
        let before = remembered::Remembered::read(&self.folder)?;
        let mut values = before.clone();
        let undo = values.apply(changes)?;
        if values != before {
            self.store_settings(&values)?;
        }
        Ok(undo)
    }

    /// Deletes all that nodes and commands have stored, and the folder unless it holds something else too.
    pub fn erase(self) -> Result<()> {
        let [log, older_log] = paths::logs(&self.folder);
        let mut files = vec![
            joined::path(&self.folder),
            joined::renewal_path(&self.folder),
            secret::stored_path(&self.folder),
            remembered::path(&self.folder),
            self.folder.join(KEY_FILE),
            self.folder.join(MEMBERS_FILE),
            log,
            older_log,
        ];
        files.extend(self.lists().files()?);
        files.iter().try_for_each(|path| remove(path))?;
        folder_holder::erase(&self.folder);
        // Windows removes no folder that has an open file.
        drop(self._lock);
        files::LOCK_FILE.iter().try_for_each(|name| remove(&self.folder.join(name)))?;
        std::fs::remove_dir(&self.folder).ok();
        Ok(())
    }

    /// Returns the node's key, which is made on first use.
    /// A damaged key is never replaced, since the node's addresses may depend on it.
    pub fn node_key(&self) -> Result<NodeKey> {
        if let Some(key) = stored_key(&self.folder)? {
            return Ok(key);
        }
        let key = NodeKey::from_random(host::random());
        let text = Zeroizing::new(format!("{KEY_PREFIX}{KEY_VERSION} {}\n", HEXLOWER.encode(key.private())));
        write(&self.folder.join(KEY_FILE), &text)
            .map_err(|error| anyhow!("{error:#}; name another folder with --state-dir"))?;
        Ok(key)
    }
}

/// Returns the command that stops the node of `folder`.
pub fn down_command(folder: &Path) -> String {
    match paths::state_dir().as_deref() == Some(folder) {
        true => "tunhop down".into(),
        false => format!("tunhop down --state-dir {}", paths::as_argument(folder)),
    }
}

/// Stores the renewal of an invitation. A running node only reads that file, so this needs no lock.
pub fn store_renewal(folder: &Path, renewal: &Invitation) -> Result<()> {
    files::create_private_dir(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    write(&joined::renewal_path(folder), &Zeroizing::new(format!("{}\n", *renewal.to_text())))
}

/// Returns the key in `folder`, if there is one. This needs no lock, so it works beside a running node.
pub fn stored_key(folder: &Path) -> Result<Option<NodeKey>> {
    let path = folder.join(KEY_FILE);
    match std::fs::read(&path).map(Zeroizing::new) {
        Ok(bytes) => parse_key(&bytes).map(Some).map_err(|fault| anyhow!("{} {fault}", path.display())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| {
            format!("cannot read {}; run as its owner, or use another --state-dir", path.display())
        }),
    }
}

/// Fails if `folder` is there and cannot be listed, so that nobody takes its files for damaged or for absent.
pub fn check_readable(folder: &Path) -> Result<()> {
    match std::fs::read_dir(folder) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error).with_context(|| unusable(folder)),
        _ => Ok(()),
    }
}

fn unusable(folder: &Path) -> String {
    format!("cannot use the state folder {}; name another with --state-dir", folder.display())
}

fn write(path: &Path, text: &str) -> Result<()> {
    files::replace(path, text.as_bytes()).with_context(|| format!("cannot write {}", path.display()))
}

fn remove(path: &Path) -> Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome.with_context(|| format!("cannot remove {}", path.display())),
    }
}

/// Parses the key file. The error is the rest of a sentence that starts with the file's path.
fn parse_key(bytes: &[u8]) -> Result<NodeKey, &'static str> {
    const DAMAGED: &str = "is damaged; restore it, or delete it to get a new key and new automatic addresses";
    let text = str::from_utf8(bytes).map_err(|_| DAMAGED)?;
    let fields = text.trim().strip_prefix(KEY_PREFIX).ok_or(DAMAGED)?;
    let (version, hex) = fields.split_once(' ').ok_or(DAMAGED)?;
    if version != KEY_VERSION {
        return Err("was written by a newer tunhop; upgrade this one");
    }
    let key = HEXLOWER.decode(hex.as_bytes()).map_err(|_| DAMAGED)?;
    Ok(NodeKey::from_random(key.try_into().map_err(|_| DAMAGED)?))
}
