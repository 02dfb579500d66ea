//! `tunhop demo`, run by an ordinary user.

use std::path::Path;
use std::process::Command;

use nix::sys::signal::{SIGINT, SIGKILL};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_demo_pings_heals_and_cleans_up,
        the_demo_cleans_up_after_ctrl_c_and_after_kill_9,
        the_demo_says_what_to_do_where_it_cannot_run,
    ]
}

/// Runs `tunhop ARGUMENTS` from `folder` as nobody, on a host whose /dev/net/tun has `mode`.
pub fn unprivileged(folder: &Path, mode: &str, arguments: &str) -> Command {
    let script = format!(
        "mount -t tmpfs none /dev/net; mknod -m {mode} /dev/net/tun c 10 200; exec {AS_NOBODY} ./tunhop {arguments}"
    );
    let mut command = shell("exec unshare -m sh -ec \"$INNER\"");
    command.env("INNER", script).env("XDG_RUNTIME_DIR", folder.join("run")).current_dir(folder);
    command
}

/// Whether any lab folder, or any process of the binary in `folder`, is there.
pub fn has_leftovers(folder: &Path) -> bool {
    let runs_ours = |process: std::fs::DirEntry| {
        process.path().join("exe").read_link().is_ok_and(|exe| exe.starts_with(folder))
    };
    std::fs::read_dir("/proc").unwrap().flatten().any(runs_ours)
        || std::fs::read_dir(folder.join("run/tunhop")).unwrap().count() > 0
}

fn the_demo_pings_heals_and_cleans_up() {
    require(&["setpriv", "unshare"]);
    let folder = public_folder();
    let shown = succeed(&mut unprivileged(folder.path(), "666", "demo"));
    let routes_to_n3: Vec<_> = shown.lines().filter(|line| line.contains("10.44.0.3/32")).collect();
    assert_eq!(routes_to_n3.len(), 2, "{shown}");
    assert!(routes_to_n3[1].contains("n5 (10.44.0.5)"), "{shown}");
    assert_eq!(shown.matches("reply from 10.44.0.3").count(), 6);
    assert!(!has_leftovers(folder.path()));
}

fn the_demo_cleans_up_after_ctrl_c_and_after_kill_9() {
    require(&["setpriv", "unshare"]);
    let folder = public_folder();
    for (signal, moment) in [(SIGINT, "Starting"), (SIGINT, "pings"), (SIGKILL, "pings")] {
        let mut demo = Background::spawn(&mut unprivileged(folder.path(), "666", "demo"));
        demo.wait_for_log(moment);
        assert!(!demo.stop(signal).success());
        assert!(signal == SIGKILL || !has_leftovers(folder.path()));
        wait_until("nothing is left", || !has_leftovers(folder.path()));
    }
}

fn the_demo_says_what_to_do_where_it_cannot_run() {
    require(&["setpriv", "unshare"]);
    let folder = public_folder();
    assert!(fail(&mut unprivileged(folder.path(), "600", "demo"), 1).contains("chmod 0666 /dev/net/tun"));
    assert!(!has_leftovers(folder.path()));
    let forbid = "echo 0 > /proc/sys/user/max_user_namespaces; echo 0 > /proc/sys/user/max_net_namespaces; tunhop demo";
    assert!(fail(&mut shell(&format!("unshare -Ur sh -ec '{forbid}'")), 1).contains("Run it with sudo"));
}
