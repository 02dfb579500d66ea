//! Reads and writes the state folder, which holds what a node keeps from one run to the next.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::config::remembered::{self, Change};
use crate::config::{joined, other_users, paths, secret};
use crate::node::Remembered;
use crate::os::process::Process;
use crate::os::{files, host};
use crate::trust::{Certificate, Invitation, Mesh, NodeKey, Revocation, Secret};

const KEY_FILE: &str = "node.key";
/// The key file starts with this. The format's version, a space and the key in hexadecimal follow.
const KEY_PREFIX: &str = "tunhop-node-key ";

/// The version of the key file's and the lists' formats.
const TEXT_VERSION: &str = "1";

const MEMBERS_FILE: &str = "members.json";
const MEMBERS_VERSION: u32 = 1;

// These are the names of the lists. A list's file has a line with its name and version, and then a line of
// hexadecimal for each item. The mesh's fingerprint ends the file's name, so that a folder can move to
// another mesh and back.
const REVOKED: &str = "revoked";
const INVITED: &str = "invited";
const MOVES: &str = "moves";
const LAST_SEEN: &str = "seen";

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
        let unusable =
            || format!("cannot use the state folder {}; name another with --state-dir", folder.display());
        let lock =
            files::create_private_dir(folder).and_then(|()| File::open(folder)).with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { folder: folder.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                let process =
                    Process::holding_lock_on(folder).map(|node| format!(", as process {}", node.pid));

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

    pub fn revocations(&self, mesh: &Mesh) -> Result<Vec<Revocation>> {
        self.read_list(REVOKED, mesh, |bytes| mesh.verify_revocation(bytes))
    }

    pub fn store_revocations<'a>(
        &self,
        mesh: &Mesh,
        all: impl Iterator<Item = &'a Revocation>,
    ) -> Result<()> {
        self.write_list(REVOKED, mesh, all.map(Revocation::encoded))
    }

    /// Returns the invited members that this node has invited itself or has heard from.
    pub fn invited(&self, mesh: &Mesh) -> Result<Vec<Arc<Certificate>>> {
        self.read_list(INVITED, mesh, |bytes| mesh.verify(bytes).ok().map(Arc::new))
    }

    pub fn store_invited(&self, mesh: &Mesh, all: &[Arc<Certificate>]) -> Result<()> {
        self.write_list(INVITED, mesh, all.iter().map(|member| member.encoded()))
    }

    /// Returns how often the automatic addresses have had to move.
    pub fn moves(&self, mesh: &Mesh) -> Result<u32> {
        let counts = self.read_list(MOVES, mesh, |bytes| bytes.try_into().ok().map(u32::from_be_bytes))?;
        Ok(counts.last().copied().unwrap_or(0))
    }

    pub fn store_moves(&self, mesh: &Mesh, moves: u32) -> Result<()> {
        self.write_list(MOVES, mesh, [&moves.to_be_bytes()[..]].into_iter())
    }

    /// Returns members, each with the Unix time at which it was last reachable.
    pub fn last_seen(&self, mesh: &Mesh) -> Result<Vec<(u64, Arc<Certificate>)>> {
        self.read_list(LAST_SEEN, mesh, |bytes| {
            let (time, certificate) = bytes.split_first_chunk()?;
            Some((u64::from_be_bytes(*time), mesh.verify(certificate).ok()?.into()))
        })
    }

    pub fn store_last_seen(&self, mesh: &Mesh, all: &[(u64, Arc<Certificate>)]) -> Result<()> {
        let items: Vec<_> =
            all.iter().map(|(time, member)| [&time.to_be_bytes(), member.encoded()].concat()).collect();
        self.write_list(LAST_SEEN, mesh, items.iter().map(Vec::as_slice))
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
            secret::stored_path(&self.folder),
            remembered::path(&self.folder),
            self.folder.join(KEY_FILE),
            self.folder.join(MEMBERS_FILE),
            log,
            older_log,
        ];
        let is_list = |path: &PathBuf| {
            let is_ours = |name| path.file_stem().is_some_and(|stem| stem == name);
            let has_header = |text: String| text.starts_with("tunhop-");
            [REVOKED, INVITED, MOVES, LAST_SEEN].into_iter().any(is_ours)
                && std::fs::read_to_string(path).is_ok_and(has_header)
        };
        files.extend(std::fs::read_dir(&self.folder)?.flatten().map(|entry| entry.path()).filter(is_list));
        files.iter().try_for_each(|path| remove(path))?;
        std::fs::remove_dir(&self.folder).ok();
        Ok(())
    }

    fn list_path(&self, name: &str, mesh: &Mesh) -> PathBuf {
        self.folder.join(format!("{name}.{}", mesh.fingerprint()))
    }

    /// Reads a list, which is empty if its file is not there. It fails if `parse` refuses any item.
    fn read_list<T>(&self, name: &str, mesh: &Mesh, parse: impl Fn(&[u8]) -> Option<T>) -> Result<Vec<T>> {
        let path = self.list_path(name, mesh);
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            outcome => outcome.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let text = String::from_utf8_lossy(&bytes);
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let version = lines.next().and_then(|first| first.strip_prefix(&format!("tunhop-{name} ")));
        let items = match version {
            Some(TEXT_VERSION) => lines.map(|line| parse(&HEXLOWER.decode(line.as_bytes()).ok()?)).collect(),
            Some(_) => bail!("{} was written by a newer tunhop; upgrade this one", path.display()),
            None => None,
        };
        items.with_context(|| {
            format!(
                "{} is damaged; restore it, or delete it to learn anew from other members",
                path.display()
            )
        })
    }

    fn write_list<'a>(&self, name: &str, mesh: &Mesh, items: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        let lines: String = items.map(|item| HEXLOWER.encode(item) + "\n").collect();
        write(&self.list_path(name, mesh), &format!("tunhop-{name} {TEXT_VERSION}\n{lines}"))
    }

    /// Returns the node's key, which is made on first use.
    /// A damaged key is never replaced, since the node's addresses may depend on it.
    pub fn node_key(&self) -> Result<NodeKey> {
        if let Some(key) = stored_key(&self.folder)? {
            return Ok(key);
        }
        let key = NodeKey::from_random(host::random());
        let text = Zeroizing::new(format!("{KEY_PREFIX}{TEXT_VERSION} {}\n", HEXLOWER.encode(key.private())));
        write(&self.folder.join(KEY_FILE), &text)
            .map_err(|error| anyhow!("{error:#}; name another folder with --state-dir"))?;
        Ok(key)
    }
}

/// Returns the command that stops the node of `folder`.
pub fn down_command(folder: &Path) -> String {
    match paths::state_dir().as_deref() == Some(folder) {
        true => "tunhop down".into(),
        false => format!("tunhop down --state-dir {}", folder.display()),
    }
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
    if version != TEXT_VERSION {
        return Err("was written by a newer tunhop; upgrade this one");
    }
    let key = HEXLOWER.decode(hex.as_bytes()).map_err(|_| DAMAGED)?;
    Ok(NodeKey::from_random(key.try_into().map_err(|_| DAMAGED)?))
}
