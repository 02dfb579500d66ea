//! Test meshes of real agents, each in a network namespace of its own.
//!
//! A lab is a folder, which has its [`Plan`] and each node's configuration, and a `holder` process,
//! which keeps the namespaces alive. Every verb is a process that reads the folder and steps in.

pub mod holder;
mod plan;
mod wiring;

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::holder::{Guard, Held};
pub use self::plan::Plan;
use crate::config::{ConfigError, Flag, paths};
use crate::os::process::{self, Process};
use crate::os::{files, host, namespace};
use crate::trust::{Name, Secret};

const PLAN_FILE: &str = "plan.json";
const HOLDER_FILE: &str = "holder.json";
const AGENT_FILE: &str = "agent.json";

pub struct Lab {
    folder: PathBuf,
    pub plan: Plan,
}

fn folder_of(name: &Name) -> PathBuf {
    paths::runtime_dir().join(format!("lab-{name}"))
}

impl Lab {
    /// Builds the hosts and links, with no agent yet. The lab goes away with the guard, unless that is told to keep it.
    pub fn create(name: &Name, plan: Plan, settings: &[Flag]) -> Result<(Self, Guard)> {
        let configs: Vec<String> = (0..plan.len()).map(|node| plan.config(node, settings)).collect();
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
            &lab.folder.join(plan::SECRET_FILE),
            Secret::from_random(host::random()).to_text().as_bytes(),
        )?;
        for (node, config) in configs.iter().enumerate() {
            fs::create_dir(lab.node_folder(node))?;
            fs::write(lab.config_path(node), config)?;
        }
        guard.start_holder()?;
        Ok((lab, guard))
    }

    pub fn open(name: &Name) -> Result<Self> {
        Self::at(folder_of(name))
            .with_context(|| format!("there is no lab `{name}`; start one with `tunhop lab up`"))
    }

    fn at(folder: PathBuf) -> Result<Self> {
        Ok(Self { plan: read_json(&folder.join(PLAN_FILE))?, folder })
    }

    /// Returns whether there was such a lab.
    pub fn remove(name: &Name) -> Result<bool> {
        let folder = folder_of(name);
        if !folder.exists() {
            return Ok(false);
        }
        holder::tear_down(&folder).map(|()| true)
    }

    pub fn node(&self, name: &str) -> Result<usize, ConfigError> {
        let example = self.plan.name(0);
        self.plan.find(name).ok_or_else(|| {
            ConfigError::new(format_args!(
                "the lab has no node `{name}`; `tunhop lab status` lists them, from {example} on"
            ))
        })
    }

    pub fn socket(&self, node: usize) -> PathBuf {
        self.node_folder(node).join(plan::SOCKET_FILE)
    }

    pub fn log_path(&self, node: usize) -> PathBuf {
        self.node_folder(node).join("log")
    }

    pub fn agent(&self, node: usize) -> Option<Process> {
        read_json(&self.node_folder(node).join(AGENT_FILE)).ok().filter(Process::is_running)
    }

    /// Moves this process, which must have one thread, to the node's network.
    pub fn enter(&self, node: usize) -> Result<()> {
        let held: Held = read_json(&self.folder.join(HOLDER_FILE)).context("the lab is not ready yet")?;
        if !held.process.is_running() {
            bail!("the lab's namespaces are gone; run `tunhop lab down`, then bring it up again");
        }
        namespace::enter_users_of(held.process.pid)?;
        Ok(namespace::enter_network(File::open(held.namespace_path(node))?)?)
    }

    /// Enters the node and returns a command for it, in which `tunhop` is this program and finds that node.
    pub fn command(&self, node: usize, program: impl AsRef<std::ffi::OsStr>) -> Result<Command> {
        self.enter(node)?;
        let own_folder = std::env::current_exe()?.with_file_name("");
        let search_path = std::env::join_paths(
            [own_folder]
                .into_iter()
                .chain(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())),
        )?;
        let mut command = Command::new(program);
        command
            .env("PATH", search_path)
            .env("TUNHOP_SOCKET", self.socket(node))
            .env("TUNHOP_CONFIG", self.config_path(node));
        Ok(command)
    }

    pub fn start(&self, node: usize) -> Result<()> {
        if self.agent(node).is_some() {
            return Ok(());
        }
        let mut command = self.command(node, std::env::current_exe()?)?;
        // The user's own settings are for their own node.
        let is_setting =
            |name: &str| name.starts_with("TUNHOP_") && !["TUNHOP_LOG", "TUNHOP_CONFIG"].contains(&name);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_setting)) {
            command.env_remove(name);
        }
        let log = files::private().append(true).open(self.log_path(node))?;
        let child = process::detach(command.arg("up"))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn()?;
        write_json(&self.node_folder(node).join(AGENT_FILE), &Process::find(child.id()))
    }

    pub fn stop(&self, node: usize) {
        process::terminate(self.agent(node).as_slice());
    }

    /// A cut link loses every packet and tells neither end.
    pub fn set_cut(&self, a: usize, b: usize, is_cut: bool) -> Result<()> {
        let names = (self.plan.name(a), self.plan.name(b));
        let link = self
            .plan
            .link_between(a, b)
            .ok_or_else(|| ConfigError::new(format_args!("{} and {} share no link", names.0, names.1)))?;
        for end in self.plan.ends(link) {
            self.enter(end.node)?;
            wiring::aim(&end, is_cut)?;
        }
        Ok(())
    }

    fn node_folder(&self, node: usize) -> PathBuf {
        self.folder.join(format!("n{}", node + 1))
    }

    fn config_path(&self, node: usize) -> PathBuf {
        self.node_folder(node).join("config.yaml")
    }
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    Ok(serde_json::from_slice(&fs::read(path)?)?)
}

fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    Ok(files::replace(path, &serde_json::to_vec(value)?)?)
}
