//! Has OpenWrt's procd run the node, through an init script.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::cli::managers::definition_file::{self, PROGRAM_MODE, run};
use crate::cli::managers::manager::{Autostart, Manager};
use crate::cli::managers::readiness;
use crate::cli::waiting::wait_for;
use crate::os::places;
use crate::os::process::Process;

const TEMPLATE: &str = include_str!("../../../../packaging/tunhop.init");
const HEADER: &str = "#!/bin/sh /etc/rc.common\n# OpenWrt's init script for tunhop.";
const SCRIPT: &str = "/etc/init.d/tunhop";
const PID_FILE: &str = "/var/run/tunhop.pid";
/// procd kills a node that has not ended 10 s after its signal.
const STOP_PATIENCE: Duration = Duration::from_secs(12);
/// The script's `status` exits with this while procd waits to start the node again.
const BETWEEN_RUNS: i32 = 5;
/// procd marks each line with the program's file name, which may have a suffix, and its process.
const LOG_PATTERN: &str = r"tunhop[^ ]*\[";

pub struct Procd;

impl Manager for Procd {
    fn is_system(&self) -> bool {
        true
    }

    fn check_usable(&self) -> Result<()> {
        definition_file::refuse_foreign(Path::new(SCRIPT), HEADER)
    }

    fn define(&self, config: Option<&Path>, _state_dir: &Path) -> Result<String> {
        // Whatever is in /tmp belongs to no root alone, so a program that would not outlast a boot is copied.
        let program = definition_file::system_program(|_| false)?;
        script_for(&program, config.unwrap_or(&places::system_config()))
    }

    fn definition(&self) -> Option<String> {
        fs::read_to_string(SCRIPT).ok()
    }

    fn set_definition(&self, definition: Option<&str>) -> Result<()> {
        definition_file::write(Path::new(SCRIPT), definition, PROGRAM_MODE)
    }

    fn named_config(&self) -> Option<PathBuf> {
        let script = self.definition()?;
        let path = script.lines().find_map(|line| line.strip_prefix("CONFIG='")?.strip_suffix('\''))?;
        Some(PathBuf::from(path)).filter(|path| path.exists())
    }

    fn enable(&self) -> Result<Autostart> {
        script("enable").map(|()| Autostart::AtBoot)
    }

    fn uninstall(&self) -> Result<bool> {
        let is_ours = definition_file::is_ours(Path::new(SCRIPT), HEADER);
        if is_ours {
            self.stop()?;
            script("disable").ok();
            self.set_definition(None)?;
        }
        Ok(is_ours)
    }

    fn is_enabled(&self) -> bool {
        script("enabled").is_ok()
    }

    fn is_active(&self) -> bool {
        let status = Command::new(SCRIPT).arg("status").output();
        status.is_ok_and(|output| matches!(output.status.code(), Some(0 | BETWEEN_RUNS)))
    }

    fn runs(&self, pid: u32) -> bool {
        node().is_some_and(|node| node.pid == pid)
    }

    fn start(&self) -> Result<()> {
        script("start")?;
        readiness::wait(self, || node().is_some())
    }

    fn stop(&self) -> Result<()> {
        let processes =
            Vec::from_iter(node().into_iter().flat_map(|node| node.children().into_iter().chain([node])));
        script("stop")?;
        ensure!(
            wait_for(STOP_PATIENCE, || !processes.iter().any(Process::is_running)),
            "the node does not end"
        );
        // procd leaves the file of a node that has crashed, and another process may get its number.
        fs::remove_file(PID_FILE).ok();
        Ok(())
    }

    fn last_error(&self) -> Option<String> {
        let log = run(Command::new("logread").args(["-e", LOG_PATTERN])).ok()?;
        log.lines().last()?.split_once("]: error: ").map(|(_, error)| error.into())
    }

    fn journal(&self, lines: u32, follow: bool) -> Option<Command> {
        // The option that `logread` has for this counts the lines of all programs.
        let last_lines = r#"logread -e "$1" | tail -n "$2""#;
        let new_lines = if follow { r#"; exec logread -e "$1" -f"# } else { "" };
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{last_lines}{new_lines}"), "sh", LOG_PATTERN, &lines.to_string()]);
        Some(command)
    }
}

fn script(verb: &str) -> Result<()> {
    run(Command::new(SCRIPT).arg(verb)).map(drop)
}

fn node() -> Option<Process> {
    Process::find(fs::read_to_string(PID_FILE).ok()?.trim().parse().ok()?)
}

fn script_for(program: &Path, config: &Path) -> Result<String> {
    let assign = |name: &str, path: &Path| {
        let text =
            path.to_str().filter(|text| !text.contains(|letter: char| letter.is_control() || letter == '\''));
        let text =
            text.with_context(|| format!("an init script cannot name {path:?}; move it to a plainer path"))?;
        Ok(format!("{name}='{text}'\n"))
    };
    let fill = |line: &str| match line.split_once('=') {
        Some(("PROGRAM", _)) => assign("PROGRAM", program),
        Some(("CONFIG", _)) => assign("CONFIG", config),
        _ => Ok(line.into()),
    };
    TEMPLATE.split_inclusive('\n').map(fill).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_paths_give_the_packaged_script() {
        let script = script_for(Path::new("/usr/sbin/tunhop"), Path::new("/etc/tunhop/tunhop.yaml")).unwrap();
        assert_eq!(script, TEMPLATE);
        assert!(script.starts_with(HEADER));
    }

    #[test]
    fn a_path_stays_text_or_is_refused() {
        let script = script_for(Path::new("/opt/my $vpn"), Path::new("/etc/`a`.yaml")).unwrap();
        assert!(script.contains("\nPROGRAM='/opt/my $vpn'\nCONFIG='/etc/`a`.yaml'\n"));
        assert!(script_for(Path::new("/opt/it's"), Path::new("/a")).is_err());
        assert!(script_for(Path::new("/opt/a\nreboot"), Path::new("/a")).is_err());
    }
}
