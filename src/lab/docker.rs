//! A lab of containers on internal Docker networks, made through the `docker` command.

use std::ffi::OsString;
use std::fs::File;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use super::holder::Guard;
use super::link::{Condition, End};
use super::plan::SUBNETS;
use super::{Backend, Lab, PLAN_FILE, Plan, SECRET_FILE};
use crate::config::variable_of;
use crate::os::netlink::Netlink;
use crate::os::tun::DEVICE_PATH;
use crate::os::{host, process};
use crate::trust::Name;

const LABEL: &str = "tunhop.lab";
/// Docker turns IPv6 off in a container whose networks have none, and so on its TUN.
pub const IPV6_SYSCTL: &str = "net.ipv6.conf.all.disable_ipv6=0";
/// Where a container notes the processes that impair its links.
pub const NOTES_FOLDER: &str = "/tmp";

#[derive(Serialize, Deserialize)]
pub struct Docker {
    image: String,
    /// Starts the name of all that the lab makes, and is its label. Its random end keeps it from any other's.
    prefix: String,
}

fn docker<'a>(words: impl IntoIterator<Item = &'a str>) -> Command {
    let mut command = Command::new("docker");
    command.args(words);
    command
}

/// Its standard output. Ctrl-C does not reach it, so that nothing is left half made.
fn run(command: &mut Command) -> Result<String> {
    let output = process::detach(command)
        .output()
        .context("cannot run `docker`; install Docker, or leave out --docker")?;
    ensure!(output.status.success(), "docker: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

impl Docker {
    /// Makes `plan` one for Docker, on subnets that no Docker network and no route of the host has.
    pub fn adopt(plan: &mut Plan, name: &Name, image: &str) -> Result<()> {
        let networks = run(&mut docker(["network", "ls", "--quiet"]))?;
        run(&mut docker(["image", "inspect", "--", image]))
            .ok()
            .with_context(|| format!("there is no image `{image}`; build it with docker/build"))?;
        // One may be gone by now, which fails the command and still lists the others.
        let subnets = docker(["network", "inspect", "--format", "{{range .IPAM.Config}}{{.Subnet}} {{end}}"])
            .args(networks.lines())
            .output()?
            .stdout;
        let routes = Netlink::open()?
            .routes()?
            .into_iter()
            .map(|route| route.destination)
            .filter(|route| route.prefix() >= 8);
        let taken: Vec<IpNetwork> =
            String::from_utf8_lossy(&subnets).split_whitespace().flat_map(str::parse).chain(routes).collect();
        let is_taken = |subnet: IpNetwork| {
            taken.iter().any(|other| other.contains(subnet.ip()) || subnet.contains(other.ip()))
        };
        let is_free = (0..200).any(|_| {
            plan.first_subnet = usize::from(u16::from_ne_bytes(host::random())) % SUBNETS;
            !plan.links().any(|link| is_taken(plan.subnet(link)))
        });
        ensure!(
            is_free,
            "198.18.0.0/15 has no room for the lab's links; remove other labs or networks from it"
        );
        let prefix = format!("tunhop-{name}-{}", data_encoding::HEXLOWER.encode(&host::random::<3>()));
        plan.docker = Some(Self { image: image.into(), prefix });
        Ok(())
    }

    fn container(&self, lab: &Lab, node: usize) -> String {
        format!("{}-{}", self.prefix, lab.plan.name(node))
    }

    fn network(&self, link: usize) -> String {
        format!("{}-link{}", self.prefix, link + 1)
    }

    fn label(&self) -> String {
        format!("{LABEL}={}", self.prefix)
    }

    /// The lines that a `docker ... ls` prints of this lab's own.
    fn list(&self, words: &[&str]) -> Result<Vec<String>> {
        Ok(run(docker(words.iter().copied()).args(["--filter", &format!("label={}", self.label())]))?
            .lines()
            .map(str::to_owned)
            .collect())
    }

    /// Runs a command that makes something. It holds a lock that `remove` waits for, even if this process is killed.
    fn make(&self, lab: &Lab, command: &mut Command) -> Result<()> {
        process::check_interrupted()?;
        let lock = File::open(lab.folder.join(PLAN_FILE))?;
        lock.lock_shared()?;
        run(command.stdin(lock)).map(drop)
    }
}

impl Backend for Docker {
    fn build(&self, lab: &Lab, guard: &mut Guard) -> Result<()> {
        guard.start_holder()?;
        for link in lab.plan.links() {
            let subnet = lab.plan.subnet(link).to_string();
            self.make(
                lab,
                &mut docker([
                    "network",
                    "create",
                    "--internal",
                    "--label",
                    &self.label(),
                    "--subnet",
                    &subnet,
                    &self.network(link),
                ]),
            )?;
        }
        let secret = std::fs::read_to_string(lab.folder.join(SECRET_FILE))?;
        for node in lab.plan.nodes() {
            let container = self.container(lab, node);
            let mut attachments = lab
                .plan
                .ends_at(node)
                .map(|end| (self.network(end.link), end.own.addresses[0].ip().to_string()));
            let mut create = docker([
                "create",
                "--name",
                &container,
                "--hostname",
                lab.plan.name(node),
                "--label",
                &self.label(),
            ]);
            create.args([
                "--cap-add",
                "NET_ADMIN",
                "--device",
                DEVICE_PATH,
                "--sysctl",
                IPV6_SYSCTL,
                "--sysctl",
                "net.ipv4.ip_forward=0",
            ]);
            // By name alone, so that the value stays off the command line.
            create.args(["--env", "TUNHOP_SECRET"]).env("TUNHOP_SECRET", &secret);
            create.args(
                lab.plan
                    .settings(node)
                    .iter()
                    .map(|(key, value)| format!("--env={}={value}", variable_of(key))),
            );
            match attachments.next() {
                Some((network, address)) => create.args(["--network", &network, "--ip", &address]),
                None => create.args(["--network", "none"]),
            };
            self.make(lab, create.args(["--", &self.image]))?;
            attachments.try_for_each(|(network, address)| {
                self.make(lab, &mut docker(["network", "connect", "--ip", &address, &network, &container]))
            })?;
        }
        Ok(())
    }

    fn remove(&self, lab: &Lab) -> Result<()> {
        File::open(lab.folder.join(PLAN_FILE))?.lock()?;
        for (listing, removal) in [
            (&["ps", "--all", "--quiet"], &["rm", "--force", "--volumes"][..]),
            (&["network", "ls", "--quiet"], &["network", "rm"]),
        ] {
            let ids = self.list(listing)?;
            if !ids.is_empty() {
                run(docker(removal.iter().copied()).args(ids))?;
            }
        }
        Ok(())
    }

    fn start(&self, lab: &Lab, node: usize) -> Result<()> {
        self.make(lab, &mut docker(["start", &self.container(lab, node)]))?;
        // A container's network is new at each start.
        let conditions = lab.conditions();
        lab.plan.ends_at(node).try_for_each(|end| {
            conditions.get(&end.link).map_or(Ok(()), |&condition| self.condition(lab, &end, condition))
        })
    }

    fn stop(&self, lab: &Lab, node: usize) -> Result<()> {
        run(&mut docker(["stop", &self.container(lab, node)])).map(drop)
    }

    fn running(&self, lab: &Lab) -> Result<Vec<bool>> {
        let names = self.list(&["ps", "--format", "{{.Names}}"])?;
        Ok(lab.plan.nodes().map(|node| names.contains(&self.container(lab, node))).collect())
    }

    fn command(&self, lab: &Lab, node: usize, words: &[OsString], is_interactive: bool) -> Result<Command> {
        let has_terminal =
            is_interactive && std::io::stdin().is_terminal() && std::io::stdout().is_terminal();
        let mut command = docker(["exec"]);
        command
            .args(is_interactive.then_some("--interactive"))
            .args(has_terminal.then_some("--tty"))
            .arg(self.container(lab, node))
            .args(words);
        Ok(command)
    }

    fn logs(&self, lab: &Lab, node: usize, follows: bool) -> Command {
        let mut command = docker(["logs"]);
        // Docker repeats the agent's standard error as its own, and here the log is the result.
        command.args(follows.then_some("--follow")).arg(self.container(lab, node)).stderr(std::io::stdout());
        command
    }

    fn condition(&self, lab: &Lab, end: &End, condition: Condition) -> Result<()> {
        if !self.running(lab)?[end.node] {
            return Ok(());
        }
        let words =
            ["tunhop", "lab", "apply", &serde_json::to_string(&(end, condition))?].map(OsString::from);
        run(&mut self.command(lab, end.node, &words, false)?).map(drop)
    }

    fn socket(&self, _: &Lab, _: usize) -> Option<PathBuf> {
        None
    }
}
