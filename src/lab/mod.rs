//! Test meshes of real agents, in network namespaces or in Docker containers.
//!
//! A lab is a folder that holds its [`Plan`]. Every verb is a process that reads the folder and
//! acts through the lab's [`Backend`].

pub mod compose;
pub mod docker;
pub mod holder;
pub mod link;
pub mod namespaces;
mod plan;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::holder::Guard;
use self::link::Condition;
pub use self::plan::Plan;
use crate::config::{ConfigError, paths};
use crate::os::{files, host};
use crate::trust::{Name, Secret};

const FOLDER_PREFIX: &str = "lab-";
const PLAN_FILE: &str = "plan.json";
const SECRET_FILE: &str = "mesh.secret";
const CONDITIONS_FILE: &str = "links.json";

pub trait Backend {
    /// Makes the hosts and links, with no agent running.
    fn build(&self, lab: &Lab, guard: &mut Guard) -> Result<()>;
    /// Removes all that the lab made, however far it got.
    fn remove(&self, lab: &Lab) -> Result<()>;
    fn start(&self, lab: &Lab, node: usize) -> Result<()>;
    fn stop(&self, lab: &Lab, node: usize) -> Result<()>;
    /// For each node, whether its agent runs.
    fn running(&self, lab: &Lab) -> Result<Vec<bool>>;
    /// A command on the node, in which `tunhop` finds that node.
    fn command(&self, lab: &Lab, node: usize, words: &[OsString], is_interactive: bool) -> Result<Command>;
    /// A command that prints the node's log.
    fn logs(&self, lab: &Lab, node: usize, follows: bool) -> Command;
    /// Gives one end of a link its condition.
    fn condition(&self, lab: &Lab, end: &link::End, condition: Condition) -> Result<()>;
    /// The node's control socket, if this host can reach it.
    fn socket(&self, lab: &Lab, node: usize) -> Option<PathBuf>;
}

pub struct Lab {
    folder: PathBuf,
    pub plan: Plan,
}

fn folder_of(name: &Name) -> PathBuf {
    paths::runtime_dir().join(format!("{FOLDER_PREFIX}{name}"))
}

impl Lab {
    /// The lab goes away with the guard, unless that is told to keep it.
    pub fn create(name: &Name, plan: Plan) -> Result<(Self, Guard)> {
        let lab = Self { folder: folder_of(name), plan };
        files::create_own_dir(&paths::runtime_dir())
            .with_context(|| format!("cannot use {}", paths::runtime_dir().display()))?;
        match fs::create_dir(&lab.folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!(
                    "the lab `{name}` exists; remove it with `tunhop lab down --name {name}`, or pick another --name"
                )
            }
            outcome => outcome?,
        }
        let mut guard = Guard::new(lab.folder.clone());
        write_json(&lab.folder.join(PLAN_FILE), &lab.plan)?;
        files::replace(
            &lab.folder.join(SECRET_FILE),
            Secret::from_random(host::random()).to_text().as_bytes(),
        )?;
        lab.backend().build(&lab, &mut guard)?;
        Ok((lab, guard))
    }

    pub fn open(name: &Name) -> Result<Self> {
        Self::at(folder_of(name))
            .ok()
            .with_context(|| format!("there is no lab `{name}`; start one with `tunhop lab up`"))
    }

    fn at(folder: PathBuf) -> Result<Self> {
        Ok(Self { plan: read_json(&folder.join(PLAN_FILE))?, folder })
    }

    /// This user's labs.
    pub fn names() -> Vec<Name> {
        let entries = fs::read_dir(paths::runtime_dir()).into_iter().flatten().flatten();
        let mut names: Vec<Name> = entries
            .filter_map(|entry| entry.file_name().to_str()?.strip_prefix(FOLDER_PREFIX)?.parse().ok())
            .collect();
        names.sort();
        names
    }

    /// Returns whether there was such a lab.
    pub fn remove(name: &Name) -> Result<bool> {
        let folder = folder_of(name);
        if folder.exists() { tear_down(&folder).map(|()| true) } else { Ok(false) }
    }

    pub fn backend(&self) -> &dyn Backend {
        match &self.plan.docker {
            Some(docker) => docker,
            None => &namespaces::Namespaces,
        }
    }

    pub fn node(&self, name: &str) -> Result<usize, ConfigError> {
        self.plan.find(name).ok_or_else(|| {
            ConfigError::new(format_args!("the lab has no node {name:?}; `tunhop lab status` lists them"))
        })
    }

    /// By position in the topology. A link that is not listed is sound.
    pub fn conditions(&self) -> BTreeMap<usize, Condition> {
        read_json(&self.folder.join(CONDITIONS_FILE)).unwrap_or_default()
    }

    pub fn change_link(&self, a: usize, b: usize, change: impl FnOnce(&mut Condition)) -> Result<()> {
        let names = (self.plan.name(a), self.plan.name(b));
        let link = self
            .plan
            .link_between(a, b)
            .ok_or_else(|| ConfigError::new(format_args!("{} and {} share no link", names.0, names.1)))?;
        let turn = fs::File::open(&self.folder)?;
        turn.lock()?;
        let mut conditions = self.conditions();
        change(conditions.entry(link).or_default());
        let [first, second] =
            self.plan.ends(link).map(|end| self.backend().condition(self, &end, conditions[&link]));
        first.and(second)?;
        write_json(&self.folder.join(CONDITIONS_FILE), &conditions)
    }
}

fn tear_down(folder: &Path) -> Result<()> {
    if let Ok(lab) = Lab::at(folder.into()) {
        lab.backend().remove(&lab)?;
    }
    fs::remove_dir_all(folder).with_context(|| format!("cannot remove {}", folder.display()))
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    Ok(serde_json::from_slice(&fs::read(path)?)?)
}

fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    Ok(files::replace(path, &serde_json::to_vec(value)?)?)
}
