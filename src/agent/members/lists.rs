//! Reads and writes the lists that a folder keeps of a mesh: who is invited, revoked or has been seen, and
//! the items of its last rotation.
//!
//! A list's file has a line with its name and version, and then a line of hexadecimal for each item. The
//! mesh's fingerprint ends the file's name, so that a folder can move to another mesh and back. Each
//! generation of a mesh has its own lists of what its authority has signed, so a rotation overwrites none.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use data_encoding::HEXLOWER;
use ipnetwork::Ipv4Network;

use crate::os::files;
use crate::trust::{Certificate, Mesh, Revocation, Rotation};

const VERSION: &str = "1";

// These are the names of the lists.
const REVOKED: &str = "revoked";
const INVITED: &str = "invited";
const MOVES: &str = "moves";
const LAST_SEEN: &str = "seen";
const SUBNET: &str = "subnet";
const ROTATION: &str = "rotation";
const LEFT_OUT: &str = "left-out";
const SUPERSEDED: &str = "superseded";

/// The lists in one folder. Whoever writes them must hold the folder's lock.
pub struct Lists<'a> {
    folder: &'a Path,
}

impl<'a> Lists<'a> {
    pub fn in_folder(folder: &'a Path) -> Self {
        Self { folder }
    }

    pub fn revocations(&self, mesh: &Mesh) -> Result<Vec<Revocation>> {
        self.read_list(REVOKED, mesh, |bytes| mesh.verify_revocation(bytes).ok())
    }

    pub fn revocations_path(&self, mesh: &Mesh) -> PathBuf {
        self.list_path(REVOKED, mesh)
    }

    pub fn store_revocations<'r>(
        &self,
        mesh: &Mesh,
        all: impl Iterator<Item = &'r Revocation>,
    ) -> Result<()> {
        self.write_list(REVOKED, mesh, all.map(Revocation::encoded))
    }

    /// Returns the invited members that were invited from here or have been heard from.
    pub fn invited(&self, mesh: &Mesh) -> Result<Vec<Arc<Certificate>>> {
        self.read_list(INVITED, mesh, |bytes| mesh.verify(bytes).ok().map(Arc::new))
    }

    pub fn store_invited(&self, mesh: &Mesh, all: &[Arc<Certificate>]) -> Result<()> {
        self.write_list(
            INVITED,
            mesh,
            all.iter().filter(|member| mesh.has_issued(member)).map(|member| member.encoded()),
        )
    }

    /// Returns what is known of the rotation that began the generation of `mesh`.
    pub fn rotation(&self, mesh: &Mesh) -> Result<Rotation> {
        let mut rotation = Rotation::empty(mesh);
        self.read_list(ROTATION, mesh, |item| rotation.insert(item).ok())?;
        Ok(rotation)
    }

    pub fn store_rotation(&self, mesh: &Mesh, rotation: &Rotation) -> Result<()> {
        self.write_list(ROTATION, mesh, rotation.items())
    }

    /// Returns the rotation by which the others have moved on from `mesh` without this node, if one is known.
    /// It only informs, so a list that cannot be read counts as empty.
    pub fn left_out_by(&self, mesh: &Mesh) -> Option<Rotation> {
        let items = self.read_list(LEFT_OUT, mesh, |item| Some(item.to_vec())).ok()?;
        Rotation::empty(mesh).successor_in(&items).ok()?.filter(Rotation::is_complete)
    }

    pub fn store_left_out_by(&self, mesh: &Mesh, rotation: &Rotation) -> Result<()> {
        self.write_list(LEFT_OUT, mesh, rotation.items())
    }

    /// Whether a rotation away from `mesh` has been signed with no node running.
    pub fn is_superseded(&self, mesh: &Mesh) -> bool {
        self.list_path(SUPERSEDED, mesh).exists()
    }

    pub fn mark_superseded(&self, mesh: &Mesh) -> Result<()> {
        self.write_list(SUPERSEDED, mesh, std::iter::empty())
    }

    /// Deletes the lists of a generation that the node has left, except its revocations, which may have been
    /// overlooked. One that stays behind does no harm.
    pub fn discard(&self, former: &Mesh) {
        for name in [INVITED, LAST_SEEN, ROTATION, LEFT_OUT] {
            std::fs::remove_file(self.list_path(name, former)).ok();
        }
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
        let current = all.iter().filter(|(_, member)| mesh.has_issued(member));
        let items: Vec<_> =
            current.map(|(time, member)| [&time.to_be_bytes(), member.encoded()].concat()).collect();
        self.write_list(LAST_SEEN, mesh, items.iter().map(Vec::as_slice))
    }

    /// Returns the IPv4 subnet of the invitations that are made with no node running.
    pub fn subnet(&self, mesh: &Mesh) -> Result<Option<Ipv4Network>> {
        let parse = |bytes: &[u8]| {
            let (&length, address) = bytes.split_last()?;
            Ipv4Network::new(<[u8; 4]>::try_from(address).ok()?.into(), length).ok()
        };
        Ok(self.read_list(SUBNET, mesh, parse)?.pop())
    }

    pub fn store_subnet(&self, mesh: &Mesh, subnet: Ipv4Network) -> Result<()> {
        let item = [&subnet.network().octets()[..], &[subnet.prefix()]].concat();
        self.write_list(SUBNET, mesh, [&item[..]].into_iter())
    }

    /// Returns the files of all lists, of any mesh.
    pub fn files(&self) -> io::Result<Vec<PathBuf>> {
        let is_list = |path: &PathBuf| {
            let is_ours = |name| path.file_stem().is_some_and(|stem| stem == name);
            let has_header = |text: String| text.starts_with("tunhop-");
            [REVOKED, INVITED, MOVES, LAST_SEEN, SUBNET, ROTATION, LEFT_OUT, SUPERSEDED]
                .into_iter()
                .any(is_ours)
                && std::fs::read_to_string(path).is_ok_and(has_header)
        };
        Ok(std::fs::read_dir(self.folder)?.flatten().map(|entry| entry.path()).filter(is_list).collect())
    }

    fn list_path(&self, name: &str, mesh: &Mesh) -> PathBuf {
        let outlasts_rotations = [MOVES, SUBNET].contains(&name);
        let fingerprint = if outlasts_rotations { mesh.first_fingerprint() } else { mesh.fingerprint() };
        self.folder.join(format!("{name}.{fingerprint}"))
    }

    /// Reads a list, which is empty if its file is not there. It fails if `parse` refuses any item.
    fn read_list<T>(
        &self,
        name: &str,
        mesh: &Mesh,
        mut parse: impl FnMut(&[u8]) -> Option<T>,
    ) -> Result<Vec<T>> {
        let path = self.list_path(name, mesh);
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            outcome => outcome.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let text = String::from_utf8_lossy(&bytes);
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let version = lines.next().and_then(|first| first.strip_prefix(&format!("tunhop-{name} ")));
        let items = match version {
            Some(VERSION) => lines.map(|line| parse(&HEXLOWER.decode(line.as_bytes()).ok()?)).collect(),
            Some(_) => bail!("{} was written by a newer tunhop; upgrade this one", path.display()),
            None => None,
        };
        items.with_context(|| {
            format!(
                "{} is damaged; restore it, or delete it, after which only a running node can learn it anew",
                path.display()
            )
        })
    }

    fn write_list<'i>(&self, name: &str, mesh: &Mesh, items: impl Iterator<Item = &'i [u8]>) -> Result<()> {
        let lines: String = items.map(|item| HEXLOWER.encode(item) + "\n").collect();
        let path = self.list_path(name, mesh);
        files::replace(&path, format!("tunhop-{name} {VERSION}\n{lines}").as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
