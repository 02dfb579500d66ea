//! The state folder: what a node keeps from one run to the next.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::node::Remembered;
use crate::os::{files, host};
use crate::trust::NodeKey;

const KEY_FILE: &str = "node.key";
/// Followed by the format's version, a space and the key in hexadecimal.
const KEY_PREFIX: &str = "tunhop-node-key ";

const MEMBERS_FILE: &str = "members.json";

#[derive(Serialize, Deserialize)]
struct Members {
    version: u32,
    members: Vec<Remembered>,
}

pub struct State {
    folder: PathBuf,
    /// The kernel lets go of it however the process ends.
    _lock: File,
}

impl State {
    pub fn open(folder: &Path) -> Result<Self> {
        let unusable =
            || format!("cannot use the state folder {}; name another with --state-dir", folder.display());
        let lock =
            files::create_private_dir(folder).and_then(|()| File::open(folder)).with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { folder: folder.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                bail!("another node is running from {}; give this one its own --state-dir", folder.display())
            }
            Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
        }
    }

    /// The file only saves time, so one that cannot be read counts as empty.
    pub fn remembered(&self) -> Vec<Remembered> {
        let file = std::fs::read(self.folder.join(MEMBERS_FILE))
            .ok()
            .and_then(|bytes| serde_json::from_slice::<Members>(&bytes).ok());
        file.filter(|file| file.version == 1).map(|file| file.members).unwrap_or_default()
    }

    pub fn remember(&self, members: Vec<Remembered>) -> std::io::Result<()> {
        files::replace(
            &self.folder.join(MEMBERS_FILE),
            &serde_json::to_vec(&Members { version: 1, members })?,
        )
    }

    /// Made on first use. A damaged one is never replaced: the node's addresses may depend on it.
    pub fn node_key(&self) -> Result<NodeKey> {
        let path = self.folder.join(KEY_FILE);
        match std::fs::read(&path).map(Zeroizing::new) {
            Ok(bytes) => parse_key(&bytes).map_err(|fault| anyhow!("{} {fault}", path.display())),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let key = NodeKey::from_random(host::random());
                let text = Zeroizing::new(format!("{KEY_PREFIX}1 {}\n", HEXLOWER.encode(key.private())));
                let unwritable =
                    || format!("cannot write {}; name another folder with --state-dir", path.display());
                files::replace(&path, text.as_bytes()).with_context(unwritable)?;
                Ok(key)
            }
            Err(error) => Err(error).with_context(|| {
                format!("cannot read {}; run as its owner, or use another --state-dir", path.display())
            }),
        }
    }
}

fn parse_key(bytes: &[u8]) -> Result<NodeKey, &'static str> {
    const DAMAGED: &str = "is damaged; restore it, or delete it to get a new key and new automatic addresses";
    match str::from_utf8(bytes).ok().and_then(|text| text.trim().strip_prefix(KEY_PREFIX)?.split_once(' ')) {
        Some(("1", hex)) => HEXLOWER
            .decode(hex.as_bytes())
            .ok()
            .and_then(|key| key.try_into().ok())
            .map(NodeKey::from_random)
            .ok_or(DAMAGED),
        Some(_) => Err("was written by a newer tunhop; upgrade this one"),
        None => Err(DAMAGED),
    }
}
