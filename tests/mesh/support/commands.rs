//! Running commands, and waiting for conditions.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

/// The binary that cargo has built for these tests. It always makes the labs.
pub const TUNHOP: &str = env!("CARGO_BIN_EXE_tunhop");
/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(40);
/// Runs the rest of a command line as an ordinary user.
pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// Flags that make plain OLSR, which runs on fixed intervals, settle in a few seconds.
pub const QUICK_OLSR: &str = "--set routing.hello_interval=0.4s --set routing.refresh_interval=0.4s --set routing.tc_interval=1s \
                              --set routing.mid_interval=1s --set routing.hna_interval=1s";

/// The build with the portable back end, if that is the one under test.
pub fn portable_build() -> Option<PathBuf> {
    std::env::var_os("TUNHOP_PORTABLE").map(|path| std::path::absolute(path).unwrap())
}

pub fn is_portable() -> bool {
    portable_build().is_some()
}

/// The binary under test.
pub fn tunhop() -> PathBuf {
    portable_build().unwrap_or(TUNHOP.into())
}

/// A script in which `tunhop` is the binary under test.
pub fn shell(script: &str) -> Command {
    shell_with(&tunhop(), script)
}

/// A script in which `tunhop` is the given binary, whose file has that name.
pub fn shell_with(tunhop: &Path, script: &str) -> Command {
    let mut command = Command::new("sh");
    let path =
        format!("{}:{}:/usr/sbin:/sbin", tunhop.parent().unwrap().display(), std::env::var("PATH").unwrap());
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

/// Standard output, followed by standard error.
pub fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// Polls `condition`, and fails the test if it does not hold within [`PATIENCE`].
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
    // Another process makes the copy, since a descriptor of ours could leak into a fork and make the file
    // busy.
    let script = r#"chmod 777 . && cp "$PROGRAM" tunhop && chmod 755 tunhop"#;
    succeed(shell(script).env("PROGRAM", tunhop()).current_dir(&folder));
    folder
}

/// Copies all that a folder holds into another. The copies are private, as a node's own files are.
pub fn copy_files(from: &Path, to: &Path) {
    let script = r#"umask 077; mkdir -p "$TO"; cp -r "$FROM"/. "$TO""#;
    succeed(shell(script).env("FROM", from).env("TO", to));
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
