//! The back end of containers on internal Docker networks, which it drives through the `docker` command.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use ipnetwork::IpNetwork;

use super::{Backend, Interaction, LogMode};
use crate::config::variable_of;
use crate::lab::folder::Folder;
use crate::lab::impairment::Impairment;
use crate::lab::link::{Condition, End};
use crate::lab::plan::{DockerSettings, Plan, SUBNETS};
use crate::os::tun::DEVICE_PATH;
use crate::os::{IpVersion, netlink};
use crate::os::{host, process};
use crate::trust::Name;
use crate::trust::overlap;

/// The key of the label on a lab's containers and networks.
const LABEL: &str = "tunhop.lab";
/// Without this, Docker turns IPv6 off in a container whose networks have none, and so on its TUN too.
pub const IPV6_SYSCTL: &str = "net.ipv6.conf.all.disable_ipv6=0";
/// The folder in which a container records the processes that impair its links.
pub const PID_FOLDER: &str = "/tmp";
/// The number of random places in the underlay that are tried for a lab's subnets.
const MAX_SUBNET_ATTEMPTS: usize = 200;
/// A route with a shorter prefix, such as a default route, does not make a subnet count as taken.
const MIN_ROUTE_PREFIX: u8 = 8;

/// The containers and networks of one lab.
pub struct Docker<'a> {
    folder: &'a Folder,
    plan: &'a Plan,
    settings: &'a DockerSettings,
}

/// Turns `plan` into one for Docker, on subnets that no Docker network and no route of the host has.
pub fn adapt_plan(plan: &mut Plan, name: &Name, image: &str) -> Result<()> {
    // This comes first, so that a Docker that does not work is not reported as a missing image.
    let network_ids = run(&mut docker(["network", "ls", "--quiet"]))?;
    if run(&mut docker(["image", "inspect", "--", image])).is_err() {
        bail!("there is no image `{image}`; build it with docker/build");
    }
    move_to_free_subnets(plan, &taken_subnets(&network_ids)?)?;
    let prefix = format!("tunhop-{name}-{}", data_encoding::HEXLOWER.encode(&host::random::<3>()));
    plan.docker = Some(DockerSettings { image: image.into(), prefix });
    Ok(())
}

/// Returns the subnets of the Docker networks in `network_ids`, which has one a line, and of the host's
/// routes.
fn taken_subnets(network_ids: &str) -> Result<Vec<IpNetwork>> {
    // The exit status is ignored. A network may be gone by now, which fails the command but still lists the
    // others.
    let inspection = docker(["network", "inspect", "--format", "{{range .IPAM.Config}}{{.Subnet}} {{end}}"])
        .args(network_ids.lines())
        .output()?;
    let mut taken: Vec<IpNetwork> =
        String::from_utf8_lossy(&inspection.stdout).split_whitespace().flat_map(str::parse).collect();
    for version in IpVersion::BOTH {
        netlink::scan_routes(version, |route| {
            taken.extend(
                Some(route.destination).filter(|destination| destination.prefix() >= MIN_ROUTE_PREFIX),
            );
            ControlFlow::Continue(())
        })?;
    }
    Ok(taken)
}

fn move_to_free_subnets(plan: &mut Plan, taken: &[IpNetwork]) -> Result<()> {
    let is_taken = |subnet: IpNetwork| taken.iter().any(|&other| overlap(other, subnet));
    for _ in 0..MAX_SUBNET_ATTEMPTS {
        plan.first_subnet = usize::from(u16::from_ne_bytes(host::random())) % SUBNETS;
        if !plan.links().any(|link| is_taken(plan.subnet(link))) {
            return Ok(());
        }
    }
    bail!("198.18.0.0/15 has no room for the lab's links; remove other labs or networks from it")
}

impl<'a> Docker<'a> {
    pub fn new(folder: &'a Folder, plan: &'a Plan, settings: &'a DockerSettings) -> Self {
        Self { folder, plan, settings }
    }

    fn container_name(&self, node: usize) -> String {
        format!("{}-{}", self.settings.prefix, self.plan.name(node))
    }

    fn network_name(&self, link: usize) -> String {
        format!("{}-link{}", self.settings.prefix, link + 1)
    }

    fn label(&self) -> String {
        format!("{LABEL}={}", self.settings.prefix)
    }

    /// Runs a command that lists containers or networks, and returns its lines for those of this lab.
    fn list(&self, command: &mut Command) -> Result<Vec<String>> {
        let output = run(command.args(["--filter", &format!("label={}", self.label())]))?;
        Ok(output.lines().map(str::to_owned).collect())
    }

    /// Runs a command that makes something, under a shared lock that `remove` waits for.
    /// The locked file is the command's standard input, so the lock holds even if this process is killed.
    fn run_locked(&self, command: &mut Command) -> Result<()> {
        process::check_interrupted()?;
        let lock = File::open(self.folder.plan_path())?;
        lock.lock_shared()?;
        run(command.stdin(lock))?;
        Ok(())
    }

    fn create_network(&self, link: usize) -> Result<()> {
        let mut command = docker(["network", "create", "--internal"]);
        command.args(["--label", &self.label()]);
        command.args(["--subnet", &self.plan.subnet(link).to_string()]);
        self.run_locked(command.arg(self.network_name(link)))
    }

    fn create_container(&self, node: usize, secret: &str) -> Result<()> {
        let container = self.container_name(node);
        let mut create = docker(["create", "--name", &container]);
        create.args(["--hostname", self.plan.name(node)]);
        create.args(["--label", &self.label()]);
        create.args(["--cap-add", "NET_ADMIN"]);
        create.args(["--device", DEVICE_PATH]);
        create.args(["--sysctl", IPV6_SYSCTL]);
        create.args(["--sysctl", "net.ipv4.ip_forward=0"]);
        // The secret is passed by name alone, so that its value stays off the command line.
        create.args(["--env", "TUNHOP_SECRET"]).env("TUNHOP_SECRET", secret);
        for (key, value) in self.plan.settings(node) {
            create.arg(format!("--env={}={value}", variable_of(&key)));
        }

        // The container is created on its first network, and connected to the others afterwards.
        let address_of = |end: &End| end.own.ipv4().ip().to_string();
        let mut ends = self.plan.ends_at(node);
        match ends.next() {
            Some(end) => create.args(["--network", &self.network_name(end.link), "--ip", &address_of(&end)]),
            None => create.args(["--network", "none"]),
        };
        self.run_locked(create.args(["--", &self.settings.image]))?;
        for end in ends {
            let network = self.network_name(end.link);
            self.run_locked(&mut docker([
                "network",
                "connect",
                "--ip",
                &address_of(&end),
                &network,
                &container,
            ]))?;
        }
        Ok(())
    }
}

impl Backend for Docker<'_> {
    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    fn create_namespaces(&self) -> Result<Vec<File>> {
        Ok(Vec::new())
    }

    fn build(&self) -> Result<()> {
        for link in self.plan.links() {
            self.create_network(link)?;
        }
        let secret = self.folder.read_secret()?;
        for node in self.plan.nodes() {
            self.create_container(node, &secret)?;
        }
        Ok(())
    }

    fn remove(&self) -> Result<()> {
        // This waits for any command that is still making something.
        File::open(self.folder.plan_path())?.lock()?;
        let containers = self.list(&mut docker(["ps", "--all", "--quiet"]))?;
        if !containers.is_empty() {
            run(docker(["rm", "--force", "--volumes"]).args(containers))?;
        }
        let networks = self.list(&mut docker(["network", "ls", "--quiet"]))?;
        if !networks.is_empty() {
            run(docker(["network", "rm"]).args(networks))?;
        }
        Ok(())
    }

    fn start(&self, node: usize) -> Result<()> {
        self.run_locked(&mut docker(["start", &self.container_name(node)]))?;
        // A container's network is new at each start, so its links need their conditions again.
        let conditions = self.folder.read_conditions();
        for end in self.plan.ends_at(node) {
            if let Some(&condition) = conditions.get(&end.link) {
                self.set_condition(&end, condition)?;
            }
        }
        Ok(())
    }

    fn stop(&self, node: usize) -> Result<()> {
        run(&mut docker(["stop", &self.container_name(node)]))?;
        Ok(())
    }

    fn running(&self) -> Result<Vec<bool>> {
        let names = self.list(&mut docker(["ps", "--format", "{{.Names}}"]))?;
        Ok(self.plan.nodes().map(|node| names.contains(&self.container_name(node))).collect())
    }

    fn command(&self, node: usize, words: &[OsString], interaction: Interaction) -> Result<Command> {
        let mut command = docker(["exec"]);
        if interaction == Interaction::Interactive {
            command.arg("--interactive");
            if io::stdin().is_terminal() && io::stdout().is_terminal() {
                command.arg("--tty");
            }
        }
        command.arg(self.container_name(node)).args(words);
        Ok(command)
    }

    fn log_command(&self, node: usize, mode: LogMode) -> Command {
        let mut command = docker(["logs"]);
        if mode == LogMode::Follow {
            command.arg("--follow");
        }
        // Docker repeats the agent's standard error as its own, but here the log is the command's result.
        command.arg(self.container_name(node)).stderr(io::stdout());
        command
    }

    fn set_condition(&self, end: &End, condition: Condition) -> Result<()> {
        // A stopped container gets the condition when it starts.
        if !self.running()?[end.node] {
            return Ok(());
        }
        let argument = Impairment { end: end.clone(), condition }.to_argument()?;
        let words = ["tunhop", "lab", "apply", &argument].map(OsString::from);
        run(&mut self.command(end.node, &words, Interaction::Batch)?)?;
        Ok(())
    }

    fn control_socket(&self, _: usize) -> Option<PathBuf> {
        None
    }
}

fn docker<'a>(words: impl IntoIterator<Item = &'a str>) -> Command {
    let mut command = Command::new("docker");
    command.args(words);
    command
}

/// Runs a `docker` command and returns its standard output. Ctrl-C does not reach it, so nothing is left half
/// made.
fn run(command: &mut Command) -> Result<String> {
    let output = process::detach(command)
        .output()
        .context("cannot run `docker`; install Docker, or leave out --docker")?;
    ensure!(output.status.success(), "docker: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
