//! The back end of network namespaces, which the holder process keeps alive.
//!
//! Each node has a folder of its own in the lab's folder, with its configuration, log and control socket.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Backend, Interaction, LogMode, veth};
use crate::config::to_yaml;
use crate::lab::folder::{Folder, SECRET_FILE};
use crate::lab::impairment::Impairment;
use crate::lab::json_file;
use crate::lab::link::{Condition, End};
use crate::lab::plan::{Plan, numbered_name};
use crate::os::process::{self, Process};
use crate::os::{daemon, files, hosts, namespace, places};
use crate::trust::{MESH_DOMAIN_SUFFIX, Name};

/// The file in the lab's folder that holds the [`HolderRecord`].
const HOLDER_FILE: &str = "holder.json";
/// The file in a node's folder that names the process of its agent.
const AGENT_FILE: &str = "agent.json";
/// The file in the lab's folder that stands in for /etc/hosts on every node.
const HOSTS_FILE: &str = "hosts";
const CONFIG_FILE: &str = "config.yaml";
const SOCKET_FILE: &str = "control.sock";
const LOG_FILE: &str = "log";
/// This names a file called `tunhop` for the nodes to run, such as a build that has no lab of its own.
const PROGRAM_VARIABLE: &str = "TUNHOP_LAB_PROGRAM";
/// The only `TUNHOP_` variables that reach a node. The user's other settings are meant for their own node.
const INHERITED_VARIABLES: [&str; 2] = ["TUNHOP_LOG", "TUNHOP_LAB"];

/// The namespaces and agents of one lab.
pub struct Namespaces<'a> {
    folder: &'a Folder,
    plan: &'a Plan,
}

/// What other processes need to find the namespaces that the holder has open.
#[derive(Serialize, Deserialize)]
struct HolderRecord {
    process: Process,
    /// The holder's file descriptor for each node's namespace.
    descriptors: Vec<i32>,
}

impl HolderRecord {
    fn namespace_path(&self, node: usize) -> String {
        format!("/proc/{}/fd/{}", self.process.pid, self.descriptors[node])
    }

    /// Returns every process that is in one of the namespaces.
    fn processes_inside(&self, plan: &Plan) -> Vec<Process> {
        let namespaces: BTreeSet<u64> =
            plan.nodes().filter_map(|node| namespace::identify(self.namespace_path(node)).ok()).collect();
        let is_inside = |process: &Process| {
            namespace::identify(format!("/proc/{}/ns/net", process.pid))
                .is_ok_and(|id| namespaces.contains(&id))
        };
        daemon::all_processes().filter(is_inside).collect()
    }
}

impl<'a> Namespaces<'a> {
    pub fn new(folder: &'a Folder, plan: &'a Plan) -> Self {
        Self { folder, plan }
    }

    /// Moves this process, which must have one thread, to the node's network.
    pub fn enter(&self, node: usize) -> Result<()> {
        let holder = self
            .running_holder()
            .context("the lab's namespaces are gone; run `tunhop lab down`, then bring it up again")?;
        namespace::enter_users_of(holder.process.pid)?;
        Ok(namespace::enter_network(File::open(holder.namespace_path(node))?)?)
    }

    /// Returns the holder if it still runs. A namespace's number is reused once it is gone, so only a running
    /// holder proves that a namespace is this lab's.
    fn running_holder(&self) -> Option<HolderRecord> {
        let record: HolderRecord = json_file::read(&self.folder.path().join(HOLDER_FILE)).ok()?;
        if record.process.is_running() { Some(record) } else { None }
    }

    fn running_agent(&self, node: usize) -> Option<Process> {
        json_file::read(&self.node_file(node, AGENT_FILE)).ok().filter(Process::is_running)
    }

    fn node_folder(&self, node: usize) -> PathBuf {
        self.folder.path().join(numbered_name(node))
    }

    fn node_file(&self, node: usize, name: &str) -> PathBuf {
        self.node_folder(node).join(name)
    }

    /// Returns the host's /etc/hosts with the nodes' names added.
    fn hosts(&self) -> Vec<u8> {
        let entry = |node| {
            let name = self.plan.name(node).to_ascii_lowercase();
            let is_reserved = name.parse().is_ok_and(|name: Name| name.is_reserved());
            hosts::Entry {
                addresses: vec![self.plan.address(node).into()],
                full_name: format!("{name}{MESH_DOMAIN_SUFFIX}"),
                short_name: (!is_reserved).then_some(name),
            }
        };
        let entries: Vec<_> = self.plan.nodes().map(entry).collect();
        hosts::Block::new("lab", MESH_DOMAIN_SUFFIX)
            .put_into(&fs::read(places::hosts_file()).unwrap_or_default(), &entries)
    }

    /// Returns the node's configuration file, whose paths are relative to the node's folder.
    fn config(&self, node: usize) -> Value {
        let mut config =
            json!({"secret_file": format!("../{SECRET_FILE}"), "state_dir": "state", "socket": SOCKET_FILE});
        for (key, value) in self.plan.settings(node) {
            let mut entry = &mut config;
            for part in key.split('.') {
                entry = &mut entry[part];
            }
            *entry = value.into();
        }
        config
    }
}

impl Backend for Namespaces<'_> {
    fn prepare(&self) -> Result<()> {
        for node in self.plan.nodes() {
            let config = self.config(node);
            fs::create_dir(self.node_folder(node))?;
            fs::write(self.node_file(node, CONFIG_FILE), to_yaml(&config))?;
            fs::write(self.node_file(node, LOG_FILE), "")?;
        }
        Ok(fs::write(self.folder.path().join(HOSTS_FILE), self.hosts())?)
    }

    fn create_namespaces(&self) -> Result<Vec<File>> {
        let namespaces = veth::create_hosts_and_links(self.plan)?;
        let record = HolderRecord {
            process: Process::find(std::process::id()).context("/proc is not mounted")?,
            descriptors: namespaces.iter().map(AsRawFd::as_raw_fd).collect(),
        };
        json_file::write(&self.folder.path().join(HOLDER_FILE), &record)?;
        Ok(namespaces)
    }

    fn build(&self) -> Result<()> {
        Ok(())
    }

    fn remove(&self) -> Result<()> {
        let entries = fs::read_dir(self.folder.path())?;
        let mut processes: Vec<Process> =
            self.plan.nodes().filter_map(|node| self.running_agent(node)).collect();
        // A file in the lab's folder that parses as a process names one that impairs a link.
        processes
            .extend(entries.flatten().filter_map(|entry| json_file::read::<Process>(&entry.path()).ok()));
        if let Some(holder) = self.running_holder() {
            processes.extend(holder.processes_inside(self.plan));
            processes.push(holder.process);
        }
        processes.retain(|process| process.pid != std::process::id());
        process::terminate(&processes);
        Ok(())
    }

    fn start(&self, node: usize) -> Result<()> {
        if self.running_agent(node).is_some() {
            return Ok(());
        }
        let mut command = self.command(node, &[program()?.into(), "up".into()], Interaction::Batch)?;
        let log = files::append_to_private(&self.node_file(node, LOG_FILE))?;
        let child = process::detach(&mut command)
            .current_dir("/")
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn()?;
        json_file::write(&self.node_file(node, AGENT_FILE), &Process::find(child.id()))
    }

    fn stop(&self, node: usize) -> Result<()> {
        process::terminate(self.running_agent(node).as_slice());
        Ok(())
    }

    fn running(&self) -> Result<Vec<bool>> {
        Ok(self.plan.nodes().map(|node| self.running_agent(node).is_some()).collect())
    }

    fn command(&self, node: usize, words: &[OsString], _: Interaction) -> Result<Command> {
        self.enter(node)?;
        let hosts = self.folder.path().join(HOSTS_FILE);
        // This process may have started another node before. Without the file, only the names are missing.
        if namespace::identify(&hosts).ok() != namespace::identify(places::hosts_file()).ok() {
            namespace::substitute_file(&places::hosts_file(), &hosts).ok();
        }
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        for (name, _) in env::vars_os() {
            if name.to_str().is_some_and(is_users_setting) {
                command.env_remove(name);
            }
        }
        command.env("PATH", search_path()?);
        command.env("TUNHOP_SOCKET", self.node_file(node, SOCKET_FILE));
        command.env("TUNHOP_CONFIG", self.node_file(node, CONFIG_FILE));
        Ok(command)
    }

    fn log_command(&self, node: usize, mode: LogMode) -> Command {
        let mut command = Command::new("tail");
        command.args(["-n", "+1"]);
        if mode == LogMode::Follow {
            command.arg("-f");
        }
        command.arg(self.node_file(node, LOG_FILE));
        command
    }

    fn set_condition(&self, end: &End, condition: Condition) -> Result<()> {
        self.enter(end.node)?;
        Impairment { end: end.clone(), condition }.apply(self.folder.path())
    }

    fn control_socket(&self, node: usize) -> Option<PathBuf> {
        Some(self.node_file(node, SOCKET_FILE))
    }
}

fn is_users_setting(variable: &str) -> bool {
    variable.starts_with("TUNHOP_") && !INHERITED_VARIABLES.contains(&variable)
}

/// Returns the binary that the nodes run, which is this one unless the user names another.
fn program() -> Result<PathBuf> {
    Ok(env::var_os(PROGRAM_VARIABLE).map_or_else(env::current_exe, std::path::absolute)?)
}

/// Returns `PATH` with the folder of the nodes' binary in front, so that `tunhop` on a node is that very one.
fn search_path() -> Result<OsString> {
    let mut folders = vec![program()?.with_file_name("")];
    folders.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()));
    Ok(env::join_paths(folders)?)
}
