mod internet;
mod lab;
mod traffic;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

pub use internet::*;
pub use lab::{Lab, from_state};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
pub use traffic::*;

pub const TUNHOP: &str = env!("CARGO_BIN_EXE_tunhop");
/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(40);
/// Runs the rest of a command line as an ordinary user.
pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// Flags that make plain OLSR, which runs on fixed intervals, settle in a few seconds.
pub const QUICK_OLSR: &str = "--set routing.hello_interval=0.4s --set routing.refresh_interval=0.4s --set routing.tc_interval=1s \
                              --set routing.mid_interval=1s --set routing.hna_interval=1s";

/// Ends the test unless it runs as root and has these commands.
#[macro_export]
macro_rules! require {
    ($($tool:literal),*) => {
        if !$crate::support::has(&[$($tool),*]) {
            return;
        }
    };
}

pub fn has(tools: &[&str]) -> bool {
    let missing =
        tools.iter().find(|tool| !shell(&format!("command -v {tool}")).output().unwrap().status.success());
    let Some(lack) = missing.copied().or((!nix::unistd::geteuid().is_root()).then_some("root")) else {
        return true;
    };
    skip(lack)
}

/// Always false.
pub fn skip(lack: &str) -> bool {
    assert!(std::env::var_os("CI").is_none(), "this test needs {lack}");
    // Not eprintln, which the test runner hides when a test passes.
    writeln!(std::io::stderr(), "SKIPPED: {} needs {lack}", std::thread::current().name().unwrap()).ok();
    false
}

/// A script in which `tunhop` is the binary under test.
pub fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    let path = format!(
        "{}:{}:/usr/sbin:/sbin",
        Path::new(TUNHOP).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    command.args(["-ec", script]).env("PATH", path);
    command
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}\n{}", output.status, text(&output));
    String::from_utf8(output.stdout).unwrap()
}

/// The standard error of a command that must exit with `code`.
#[track_caller]
pub fn fail(command: &mut Command, code: i32) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(code), "{command:?}\n{}", text(&output));
    String::from_utf8(output.stderr).unwrap()
}

pub fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A folder that any user can write, with a copy of the binary that any user can run.
pub fn public_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    // Copied by another process: a descriptor of ours could leak into a fork and make the file busy.
    succeed(shell(&format!("chmod 777 . && cp '{TUNHOP}' tunhop && chmod 755 tunhop")).current_dir(&folder));
    folder
}

/// A variable assignment that loads faults.c into a process.
pub fn preload_faults() -> String {
    static LIBRARY: OnceLock<PathBuf> = OnceLock::new();
    let library = LIBRARY.get_or_init(|| {
        let library =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("faults-{}.so", std::process::id()));
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mesh/support/faults.c");
        succeed(
            Command::new("cc")
                .args(["-shared", "-fPIC", "-Wall", "-Werror", source, "-ldl", "-o"])
                .arg(&library),
        );
        library
    });
    format!("LD_PRELOAD='{}'", library.display())
}

/// A process whose output goes to a file. It is killed when dropped.
pub struct Background {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Background {
    pub fn spawn(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let child = command
            .stdout(log.as_file().try_clone().unwrap())
            .stderr(log.as_file().try_clone().unwrap())
            .spawn()
            .unwrap();
        Self { child, log }
    }

    /// Writes a line to a process that was given a pipe as its standard input.
    pub fn tell(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(&format!("the log says `{words}`"), || self.log().contains(words));
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    #[track_caller]
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- process {}\n{}", self.pid(), self.log());
        }
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
