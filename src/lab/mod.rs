//! Test meshes of real agents, in network namespaces or in Docker containers.
//!
//! A lab is a `folder` that holds its [`Plan`]. Every verb of `tunhop lab` is a process that reads the folder
//! and acts through the lab's [`Backend`]. Two kinds of process outlive a verb: the `holder` keeps the
//! namespaces alive, and an `impairment` process makes a link's loss and delay.

pub mod backend;
pub mod compose;
mod folder;
mod holder;
pub mod impairment;
mod json_file;
pub mod link;
mod plan;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, bail};

use self::backend::{Backend, Docker, Namespaces};
use self::folder::Folder;
use self::holder::{Holder, Verdict};
use self::link::Condition;
pub use self::plan::Plan;
use crate::config::ConfigError;
use crate::os::host;
use crate::trust::{Name, Secret};

/// A lab that exists on this host.
pub struct Lab {
    folder: Folder,
    pub plan: Plan,
}

impl Lab {
    /// Builds the hosts and links, with no agent running. Dropping the guard removes the lab, unless it is
    /// kept.
    pub fn create(name: &Name, plan: Plan) -> Result<(Self, Guard)> {
        let folder = Folder::of_lab(name);
        Folder::create_parent()?;
        match folder.create() {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!(
                    "the lab `{name}` exists; remove it with `tunhop lab down --name {name}`, or pick another --name"
                )
            }
            outcome => outcome?,
        }
        let mut guard = Guard { folder: Some(folder.clone()), holder: None };
        folder.write_plan(&plan)?;
        folder.write_secret(&Secret::from_random(host::random()))?;
        let lab = Self { folder, plan };
        lab.backend().prepare()?;
        // The guard has the holder before it is ready, so that it also waits for a holder that fails.
        let holder = guard.holder.insert(Holder::spawn(lab.folder.path())?);
        holder.wait_until_ready()?;
        lab.backend().build()?;
        Ok((lab, guard))
    }

    pub fn open(name: &Name) -> Result<Self> {
        Self::load(Folder::of_lab(name))
            .ok()
            .with_context(|| format!("there is no lab `{name}`; start one with `tunhop lab up`"))
    }

    fn load(folder: Folder) -> Result<Self> {
        Ok(Self { plan: folder.read_plan()?, folder })
    }

    /// Returns the names of this user's labs, sorted.
    pub fn names() -> Vec<Name> {
        Folder::lab_names()
    }

    /// Removes a lab and ends all that runs in it. Returns whether there was such a lab.
    pub fn remove(name: &Name) -> Result<bool> {
        let folder = Folder::of_lab(name);
        if !folder.path().exists() {
            return Ok(false);
        }
        tear_down(&folder)?;
        Ok(true)
    }

    pub fn backend(&self) -> Box<dyn Backend + '_> {
        match &self.plan.docker {
            Some(settings) => Box::new(Docker::new(&self.folder, &self.plan, settings)),
            None => Box::new(Namespaces::new(&self.folder, &self.plan)),
        }
    }

    /// Moves this process, which must have one thread, to a node's network. The lab must be one of
    /// namespaces.
    pub fn enter_namespace(&self, node: usize) -> Result<()> {
        Namespaces::new(&self.folder, &self.plan).enter(node)
    }

    /// Returns the number of the node that a user calls `name`.
    pub fn node(&self, name: &str) -> Result<usize, ConfigError> {
        self.plan.find(name).ok_or_else(|| {
            ConfigError::new(format_args!("the lab has no node {name:?}; `tunhop lab status` lists them"))
        })
    }

    /// Returns the links' conditions, by link number. A link that is not listed has no fault.
    pub fn conditions(&self) -> BTreeMap<usize, Condition> {
        self.folder.read_conditions()
    }

    /// Changes the condition of the link between two nodes, at both of its ends.
    pub fn change_link(&self, a: usize, b: usize, change: impl FnOnce(&mut Condition)) -> Result<()> {
        let link = self.plan.link_between(a, b).ok_or_else(|| {
            ConfigError::new(format_args!("{} and {} share no link", self.plan.name(a), self.plan.name(b)))
        })?;
        let _lock = self.folder.lock_conditions()?;
        let mut conditions = self.conditions();
        change(conditions.entry(link).or_default());
        // The second end is tried even if the first fails.
        let [first, second] =
            self.plan.ends(link).map(|end| self.backend().set_condition(&end, conditions[&link]));
        first.and(second)?;
        self.folder.write_conditions(&conditions)
    }
}

/// Removes a new lab when it is dropped, unless [`Guard::keep`] was called.
pub struct Guard {
    folder: Option<Folder>,
    holder: Option<Holder>,
}

impl Guard {
    /// Leaves the lab running after this process has ended.
    pub fn keep(mut self) -> Result<()> {
        self.holder.as_mut().context("the holder has no input")?.tell_to_keep()?;
        self.folder = None;
        self.holder = None;
        Ok(())
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if let Some(folder) = &self.folder {
            tear_down(folder).ok();
        }
        if let Some(holder) = &mut self.holder {
            holder.wait_for_exit();
        }
    }
}

/// Runs the holder process of the lab in the folder at `path`.
pub fn run_holder(path: &Path) -> Result<()> {
    let folder = Folder::at(path);
    let namespaces = Lab::load(folder.clone()).and_then(|lab| lab.backend().create_namespaces());
    holder::report_to_creator(namespaces.as_ref().err());
    if holder::wait_for_verdict() == Verdict::Remove {
        return tear_down(&folder);
    }
    // The open descriptors keep the namespaces alive, until `tunhop lab down` ends this process.
    while namespaces.as_ref().is_ok_and(|namespaces| !namespaces.is_empty()) {
        std::thread::park();
    }
    Ok(())
}

/// Removes a lab, however little of it was built.
fn tear_down(folder: &Folder) -> Result<()> {
    if let Ok(lab) = Lab::load(folder.clone()) {
        lab.backend().remove()?;
    }
    folder.remove()
}
