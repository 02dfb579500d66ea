//! A container that systemd-nspawn boots on the network of a lab's node. scripts/build-machine makes its
//! system.

use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::{SIGKILL, SIGTERM, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::*;

/// The ordinary user, who may use sudo.
pub const USER: &str = "pat";

/// Runs before the first boot, in the container's root folder.
const FIRST_BOOT: &str = r#"
echo "$NAME" > etc/hostname
printf '127.0.0.1 localhost\n::1 localhost\n127.0.1.1 %s\n' "$NAME" > etc/hosts
chroot . useradd --create-home --shell /bin/bash pat
echo 'pat ALL=(ALL) NOPASSWD: ALL' > etc/sudoers.d/pat
printf '[Resolve]\nLLMNR=no\nMulticastDNS=no\nFallbackDNS=\n' > etc/systemd/resolved.conf
cp "$TUNHOP" usr/local/bin/tunhop
chroot . systemctl --quiet enable systemd-networkd
"#;

/// Each container needs a cgroup of its own, in whichever hierarchies systemd uses on this host.
const BOOT: &str = r#"
for hierarchy in /sys/fs/cgroup /sys/fs/cgroup/systemd /sys/fs/cgroup/unified; do
    [ -e $hierarchy/cgroup.procs ] || continue
    mkdir -p "$hierarchy/$CGROUP"
    echo $$ > "$hierarchy/$CGROUP/cgroup.procs"
done
mount -t overlay overlay -o "lowerdir=$SYSTEM,upperdir=$PWD/upper,workdir=$PWD/work" root
chmod 755 root
[ -e root/home/pat ] || (cd root; eval "$FIRST_BOOT")
mount -t tmpfs none /run
exec systemd-nspawn --quiet --directory root --boot --machine "$NAME" --register=no --keep-unit \
    --network-namespace-path /proc/self/ns/net --capability CAP_NET_ADMIN \
    --resolv-conf=off --timezone=off --link-journal=no --console=passive systemd.show_status=no
"#;

pub struct Machine {
    boot: Command,
    container: Background,
    cgroup: String,
    _disk: tempfile::TempDir,
}

impl Machine {
    /// Begins to boot. `setup` runs in its root folder first.
    pub fn start(lab: &Lab, node: usize, name: &str, setup: &str) -> Self {
        require(&["systemd-nspawn", "nsenter"]);
        let Some(system) = std::env::var_os("TUNHOP_MACHINE").map(PathBuf::from) else {
            skip("a system in TUNHOP_MACHINE")
        };
        let disk = tempfile::tempdir().unwrap();
        let cgroup = format!("tunhop-{}-{node}", lab.name);
        let mut boot =
            lab.command(node, r#"cd "$DISK"; mkdir -p root upper work; exec unshare -m sh -ec "$BOOT""#);
        boot.env("DISK", disk.path()).env("SYSTEM", system).env("TUNHOP", TUNHOP).env("NAME", name);
        boot.env("BOOT", BOOT).env("FIRST_BOOT", FIRST_BOOT.to_owned() + setup).env("CGROUP", &cgroup);
        Self { container: Background::spawn(&mut boot), boot, cgroup, _disk: disk }
    }

    pub fn wait_for_boot(&self) {
        let state = || {
            Some(text(&self.init().map(|_| self.as_root("systemctl is-system-running"))?.output().unwrap()))
        };
        wait_until("the machine has booted", || {
            state().is_some_and(|state| ["running\n", "degraded\n"].contains(&&*state))
        });
    }

    pub fn reboot(&mut self) {
        // systemd-nspawn turns this into an orderly shutdown.
        self.container.stop(SIGTERM);
        self.boot_again();
    }

    pub fn cut_power_and_boot(&mut self) {
        self.cut_power();
        self.boot_again();
    }

    fn boot_again(&mut self) {
        self.container = Background::spawn(&mut self.boot);
        self.wait_for_boot();
    }

    fn cut_power(&mut self) {
        match self.init() {
            Some(init) => kill(Pid::from_raw(init), SIGKILL).unwrap(),
            None => drop(kill(Pid::from_raw(self.container.pid() as i32), SIGKILL)),
        }
        self.container.wait();
    }

    /// The id of the container's systemd, once that runs.
    fn init(&self) -> Option<i32> {
        let read = |path: String| std::fs::read_to_string(path).unwrap_or_default();
        let children = read(format!("/proc/{0}/task/{0}/children", self.container.pid()));
        children.split_whitespace().find(|pid| read(format!("/proc/{pid}/comm")) == "systemd\n")?.parse().ok()
    }

    pub fn as_root(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--all", "--target", &self.init().expect("the machine runs").to_string()]);
        command.args([
            "env",
            "-i",
            "PATH=/usr/local/bin:/usr/sbin:/usr/bin",
            "HOME=/root",
            "sh",
            "-ec",
            script,
        ]);
        command
    }

    /// A script as [`USER`] types it at home.
    pub fn command(&self, script: &str) -> Command {
        let become_user = format!("exec setpriv --reuid {USER} --regid {USER} --init-groups bash -ec \"$0\"");
        let mut command = self.as_root(&format!("cd /home/{USER}; export HOME=$PWD; {become_user}"));
        command.arg(script);
        command
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        succeed(&mut self.command(script))
    }

    pub fn works(&self, script: &str) -> bool {
        self.command(script).output().unwrap().status.success()
    }

    /// All that a script prints, whether or not it succeeds.
    pub fn says(&self, script: &str) -> String {
        text(&self.command(script).output().unwrap())
    }

    /// Checks that a script exits with `code`, and that its error has all of these words.
    #[track_caller]
    pub fn refuses(&self, script: &str, code: i32, words: &[&str]) {
        let error = fail(&mut self.command(script), code);
        for word in words {
            assert!(error.contains(word), "`{script}` does not say `{word}`: {error}");
        }
    }

    #[track_caller]
    pub fn wait_for(&self, script: &str) {
        wait_until(&format!("`{script}` works"), || self.works(script));
    }

    #[track_caller]
    pub fn ask(&self, question: &str) -> Value {
        serde_json::from_str(&self.sh(&format!("tunhop {question} --json"))).unwrap()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() && self.init().is_some() {
            let state = "tunhop status; tunhop doctor; cat /etc/hosts; tunhop logs -n 40";
            eprintln!("{}", text(&self.as_root(&format!("set +e; {state}")).output().unwrap()));
        }
        self.cut_power();
        let cgroups = format!("/sys/fs/cgroup/{0} /sys/fs/cgroup/*/{0}", self.cgroup);
        shell(&format!("find {cgroups} -depth -type d -delete")).output().ok();
    }
}
