//! The text of the unit that `tunhop service install` writes.

use std::path::Path;

use anyhow::{Context, Result};

use crate::os::places;

/// The unit of the Debian package, from which that of the system is made.
pub const PACKAGED: &str = include_str!("../../../../packaging/tunhop.service");

/// A unit that starts with this is ours to replace and to remove.
pub const HEADER: &str =
    "# `tunhop service install` writes this file. Put changes into a drop-in, with `systemctl edit`.\n";

/// A unit of ours has its configuration file after this, on a line of its own.
pub const CONFIG_COMMENT: &str = "# Configuration: ";

const PACKAGED_PROGRAM: &str = "/usr/bin/tunhop";
const PACKAGED_FLAGS: &str = " --config /etc/tunhop/tunhop.yaml";

pub fn for_system(program: &Path, config: Option<&Path>) -> Result<String> {
    let flags = flag("--config", config)?;
    Ok(header(config) + &PACKAGED.replace(PACKAGED_FLAGS, &flags).replace(PACKAGED_PROGRAM, &quote(program)?))
}

/// A user's service manager can set up few of the system unit's restrictions. The node confines itself.
pub fn for_user(program: &Path, config: Option<&Path>, state_dir: &Path) -> Result<String> {
    let program = quote(program)?;
    let flags = flag("--config", config)? + &flag("--state-dir", Some(state_dir))?;
    Ok(format!(
        "{}\
         [Unit]\n\
         Description=tunhop mesh VPN\n\
         StartLimitIntervalSec=0\n\n\
         [Service]\n\
         Type=notify\n\
         ExecStart={program} up{flags}\n\
         ExecReload=/bin/kill -HUP $MAINPID\n\
         WatchdogSec=30\n\
         Restart=on-failure\n\
         RestartSec=2\n\
         RestartPreventExitStatus=2\n\
         LimitCORE=0\n\n\
         [Install]\n\
         WantedBy=default.target\n",
        header(config)
    ))
}

/// Whether `unit` does just what the package's does.
pub fn is_as_packaged(unit: &str) -> bool {
    unit.strip_prefix(&header(Some(&places::system_config()))) == Some(PACKAGED)
}

/// Call it only with a path that [`quote`] has taken.
fn header(config: Option<&Path>) -> String {
    // A line that ended in a backslash would swallow the next, so an empty one follows.
    HEADER.to_owned()
        + &config.map(|path| format!("{CONFIG_COMMENT}{}\n\n", path.display())).unwrap_or_default()
}

fn flag(name: &str, path: Option<&Path>) -> Result<String> {
    // Unlike the program, an argument has its variables expanded.
    path.map_or(Ok(String::new()), |path| Ok(format!(" {name} {}", quote(path)?.replace('$', "$$"))))
}

/// Writes a path as one word of a command line (systemd.service(5)).
fn quote(path: &Path) -> Result<String> {
    let text = path.to_str().filter(|text| !text.contains(char::is_control));
    let text = text.with_context(|| format!("a unit cannot name {path:?}; move it to a plainer path"))?;
    if text.chars().all(|character| character.is_ascii_alphanumeric() || "/._-".contains(character)) {
        return Ok(text.into());
    }
    Ok(format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('%', "%%")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_stay_one_word_and_the_packages_own_give_its_unit() {
        let unit =
            for_system(Path::new("/opt/my vpn/tunhop"), Some(Path::new("/etc/100% \"$HOME\""))).unwrap();
        assert!(
            unit.contains("\nExecStart=\"/opt/my vpn/tunhop\" up --config \"/etc/100%% \\\"$$HOME\\\"\"\n"),
            "{unit}"
        );
        assert!(for_system(Path::new("/bin/a\nExecStartPre=b"), None).is_err());
        assert!(for_system(Path::new("/bin/tunhop"), None).unwrap().contains("\nExecStart=/bin/tunhop up\n"));
        assert!(is_as_packaged(
            &for_system(Path::new(PACKAGED_PROGRAM), Some(&places::system_config())).unwrap()
        ));
    }
}
