//! A lab of network namespaces joined by veth pairs. For another user than root they are inside a user namespace.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, io};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::holder::Guard;
use super::link::{Condition, End};
use super::{Backend, Lab, SECRET_FILE, read_json, write_json};
use crate::config::to_yaml;
use crate::os::netlink::{self, Netlink, VethEnd};
use crate::os::process::{self, Process};
use crate::os::tun::DEVICE_PATH;
use crate::os::{files, namespace};

const HOLDER_FILE: &str = "holder.json";
const AGENT_FILE: &str = "agent.json";
const CONFIG_FILE: &str = "config.yaml";
const SOCKET_FILE: &str = "control.sock";
const LOG_FILE: &str = "log";

pub struct Namespaces;

#[derive(Serialize, Deserialize)]
struct Held {
    process: Process,
    /// The holder's descriptor for each node's namespace.
    descriptors: Vec<i32>,
}

impl Held {
    /// A namespace's number is reused once it is gone, so only a living holder can vouch for one.
    fn of(lab: &Lab) -> Option<Self> {
        read_json::<Self>(&lab.folder.join(HOLDER_FILE)).ok().filter(|held| held.process.is_running())
    }

    fn namespace_path(&self, node: usize) -> String {
        format!("/proc/{}/fd/{}", self.process.pid, self.descriptors[node])
    }
}

fn file_of(lab: &Lab, node: usize, name: &str) -> PathBuf {
    lab.folder.join(format!("n{}", node + 1)).join(name)
}

fn agent(lab: &Lab, node: usize) -> Option<Process> {
    read_json(&file_of(lab, node, AGENT_FILE)).ok().filter(Process::is_running)
}

/// Moves this process, which must have one thread, to the node's network.
pub fn enter(lab: &Lab, node: usize) -> Result<()> {
    let held = Held::of(lab)
        .context("the lab's namespaces are gone; run `tunhop lab down`, then bring it up again")?;
    namespace::enter_users_of(held.process.pid)?;
    Ok(namespace::enter_network(File::open(held.namespace_path(node))?)?)
}

impl Backend for Namespaces {
    fn build(&self, lab: &Lab, guard: &mut Guard) -> Result<()> {
        for node in lab.plan.nodes() {
            let mut config = json!({"secret_file": format!("../{SECRET_FILE}"), "state_dir": "state", "socket": SOCKET_FILE});
            for (key, value) in lab.plan.settings(node) {
                *key.split('.').fold(&mut config, |section, step| &mut section[step]) = value.into();
            }
            fs::create_dir(file_of(lab, node, ""))?;
            fs::write(file_of(lab, node, CONFIG_FILE), to_yaml(&config))?;
            fs::write(file_of(lab, node, LOG_FILE), "")?;
        }
        guard.start_holder()
    }

    fn remove(&self, lab: &Lab) -> Result<()> {
        let notes =
            fs::read_dir(&lab.folder)?.flatten().filter_map(|entry| read_json::<Process>(&entry.path()).ok());
        let mut doomed: Vec<Process> =
            lab.plan.nodes().filter_map(|node| agent(lab, node)).chain(notes).collect();
        if let Some(held) = Held::of(lab) {
            let ours: BTreeSet<u64> = lab
                .plan
                .nodes()
                .filter_map(|node| namespace::identify(held.namespace_path(node)).ok())
                .collect();
            let is_inside = |process: &Process| {
                namespace::identify(format!("/proc/{}/ns/net", process.pid))
                    .is_ok_and(|id| ours.contains(&id))
            };
            doomed.extend(Process::all().filter(is_inside).chain([held.process]));
        }
        doomed.retain(|process| process.pid != std::process::id());
        process::terminate(&doomed);
        Ok(())
    }

    fn start(&self, lab: &Lab, node: usize) -> Result<()> {
        if agent(lab, node).is_some() {
            return Ok(());
        }
        let mut command = self.command(lab, node, &[env::current_exe()?.into(), "up".into()], false)?;
        let log = files::private().append(true).open(file_of(lab, node, LOG_FILE))?;
        let child = process::detach(&mut command)
            .current_dir("/")
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn()?;
        write_json(&file_of(lab, node, AGENT_FILE), &Process::find(child.id()))
    }

    fn stop(&self, lab: &Lab, node: usize) -> Result<()> {
        process::terminate(agent(lab, node).as_slice());
        Ok(())
    }

    fn running(&self, lab: &Lab) -> Result<Vec<bool>> {
        Ok(lab.plan.nodes().map(|node| agent(lab, node).is_some()).collect())
    }

    fn command(&self, lab: &Lab, node: usize, words: &[OsString], _: bool) -> Result<Command> {
        enter(lab, node)?;
        let mut command = Command::new(&words[0]);
        // The user's own settings are for their own node.
        let is_setting =
            |name: &str| name.starts_with("TUNHOP_") && !["TUNHOP_LOG", "TUNHOP_LAB"].contains(&name);
        for (name, _) in env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_setting)) {
            command.env_remove(name);
        }
        let search_path = [env::current_exe()?.with_file_name("")]
            .into_iter()
            .chain(env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect::<Vec<_>>());
        command.args(&words[1..]).env("PATH", env::join_paths(search_path)?);
        command
            .env("TUNHOP_SOCKET", file_of(lab, node, SOCKET_FILE))
            .env("TUNHOP_CONFIG", file_of(lab, node, CONFIG_FILE));
        Ok(command)
    }

    fn logs(&self, lab: &Lab, node: usize, follows: bool) -> Command {
        let mut command = Command::new("tail");
        command.args(["-n", "+1"]).args(follows.then_some("-f")).arg(file_of(lab, node, LOG_FILE));
        command
    }

    fn condition(&self, lab: &Lab, end: &End, condition: Condition) -> Result<()> {
        enter(lab, end.node)?;
        end.apply(condition, &lab.folder)
    }

    fn socket(&self, lab: &Lab, node: usize) -> Option<PathBuf> {
        Some(file_of(lab, node, SOCKET_FILE))
    }
}

/// In the holder: makes each node's namespace and the links between them.
pub(super) fn make_hosts(lab: &Lab) -> Result<Vec<File>> {
    process::raise_descriptor_limit();
    if namespace::new_network().is_err() {
        namespace::new_users(0, 0).and_then(|()| namespace::new_network()).context(namespace::NOT_ALLOWED)?;
    }
    let needs_tun = !lab.plan.settings(0).contains(&("tun.enabled".into(), "false".into()));
    let has_tun = File::options().read(true).write(true).open(DEVICE_PATH).is_ok();
    ensure!(
        has_tun || !needs_tun,
        "cannot open {DEVICE_PATH}. Run it with sudo, or run `sudo modprobe tun && sudo chmod 0666 {DEVICE_PATH}`"
    );

    let hosts: Vec<File> = lab.plan.nodes().map(|_| new_host()).collect::<io::Result<_>>()?;
    lab.plan.links().try_for_each(|link| join(&hosts, lab.plan.ends(link)))?;
    let process = Process::find(std::process::id()).context("/proc is not mounted")?;
    write_json(
        &lab.folder.join(HOLDER_FILE),
        &Held { process, descriptors: hosts.iter().map(AsRawFd::as_raw_fd).collect() },
    )?;
    Ok(hosts)
}

fn new_host() -> io::Result<File> {
    let host = namespace::new_network()?;
    Netlink::open()?.set_up(netlink::link_index("lo")?)?;
    // A new namespace inherits this from the machine. /proc/sys is read-only in some containers.
    namespace::set_network_option("ipv4/ip_forward", "0").ok();
    Ok(host)
}

fn join(hosts: &[File], ends: [End; 2]) -> io::Result<()> {
    let names = ends.each_ref().map(|end| format!("to-n{}", end.other_node + 1));
    let veth_end = |side: usize| VethEnd {
        name: &names[side],
        mac: ends[side].own.mac,
        namespace: hosts[ends[side].node].as_fd(),
    };
    Netlink::open()?.add_veth([veth_end(0), veth_end(1)])?;
    let mut sides = Vec::new();
    for (end, name) in ends.iter().zip(&names) {
        namespace::enter_network(&hosts[end.node])?;
        let (netlink, index) = (Netlink::open()?, netlink::link_index(name)?);
        netlink.forgo_link_local(index).ok();
        netlink.set_up(index)?;
        netlink.add_address(index, end.own.addresses[0])?;
        // The kernel may have no IPv6.
        netlink.add_address(index, end.own.addresses[1]).ok();
        sides.push((end, netlink, index));
    }
    // Only now: an interface forgets its neighbours while its link has no carrier.
    sides.iter().try_for_each(|(end, netlink, index)| end.aim(netlink, *index, end.other.mac))
}
