//! A lab's folder, with the files that every back end has. Each back end adds files of its own.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::json_file;
use super::link::Condition;
use super::plan::Plan;
use crate::config::paths;
use crate::os::files;
use crate::trust::{Name, Secret};

/// A lab's folder has this prefix and then the lab's name, and is in the user's runtime folder.
const PREFIX: &str = "lab-";
const PLAN_FILE: &str = "plan.json";
const CONDITIONS_FILE: &str = "links.json";
pub const SECRET_FILE: &str = "mesh.secret";

/// The folder of one lab, which need not exist yet.
#[derive(Clone)]
pub struct Folder {
    path: PathBuf,
}

impl Folder {
    pub fn of_lab(name: &Name) -> Self {
        Self { path: paths::runtime_dir().join(format!("{PREFIX}{name}")) }
    }

    pub fn at(path: &Path) -> Self {
        Self { path: path.into() }
    }

    /// Returns the sorted names of this user's labs.
    pub fn lab_names() -> Vec<Name> {
        let Ok(entries) = fs::read_dir(paths::runtime_dir()) else { return Vec::new() };
        let lab_name = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(PREFIX)?.parse().ok();
        let mut names: Vec<Name> = entries.flatten().filter_map(lab_name).collect();
        names.sort();
        names
    }

    /// Creates the runtime folder, in which all of this user's labs are.
    pub fn create_parent() -> Result<()> {
        let parent = paths::runtime_dir();
        files::create_own_dir(&parent).with_context(|| format!("cannot use {}", parent.display()))
    }

    /// Creates the folder. This fails if it exists, so only one of two processes can create a lab.
    pub fn create(&self) -> io::Result<()> {
        files::create_new_dir(&self.path)
    }

    pub fn remove(&self) -> Result<()> {
        fs::remove_dir_all(&self.path).with_context(|| format!("cannot remove {}", self.path.display()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn plan_path(&self) -> PathBuf {
        self.path.join(PLAN_FILE)
    }

    pub fn read_plan(&self) -> Result<Plan> {
        json_file::read(&self.plan_path())
    }

    pub fn write_plan(&self, plan: &Plan) -> Result<()> {
        json_file::write(&self.plan_path(), plan)
    }

    /// Returns the mesh secret as text.
    pub fn read_secret(&self) -> io::Result<String> {
        fs::read_to_string(self.path.join(SECRET_FILE))
    }

    pub fn write_secret(&self, secret: &Secret) -> Result<()> {
        Ok(files::replace(&self.path.join(SECRET_FILE), secret.to_text().as_bytes())?)
    }

    /// Waits until no other process is changing a link. The lock lasts until the returned file is dropped.
    pub fn lock_conditions(&self) -> io::Result<File> {
        let lock = File::open(&self.path)?;
        lock.lock()?;
        Ok(lock)
    }

    /// Returns the conditions of the links that have been changed, by link number.
    pub fn read_conditions(&self) -> BTreeMap<usize, Condition> {
        json_file::read(&self.path.join(CONDITIONS_FILE)).unwrap_or_default()
    }

    pub fn write_conditions(&self, conditions: &BTreeMap<usize, Condition>) -> Result<()> {
        json_file::write(&self.path.join(CONDITIONS_FILE), conditions)
    }
}
