//! Finds the nodes and state of other users, for somebody who has run a command with or without sudo by
//! mistake.

use std::path::{Path, PathBuf};

use super::{joined, paths, secret};
use crate::os::host;
use crate::os::local_socket::Stream;
use crate::os::places::{self, Account};

/// Whether `state_dir` has what a node needs to take part in a mesh.
pub fn has_joined(state_dir: &Path) -> bool {
    joined::path(state_dir).exists() || secret::stored_path(state_dir).exists()
}

/// Returns another user who seems to have joined a mesh, with their state folder.
pub fn one_with_state() -> Option<(String, PathBuf)> {
    if !host::is_root() {
        // Root's folder is private, so only its presence can be seen.
        return Some(("root".into(), places::system_state_dir())).filter(|(_, folder)| folder.exists());
    }
    let mut folders = places::other_accounts().into_iter().map(|account| (account.name, account.state_dir));
    folders.find(|(_, folder)| has_joined(folder))
}

/// Whether this is another user than root, on a host where the node is root's.
pub fn only_root_has_joined() -> bool {
    !host::is_root()
        && !paths::state_dir().is_some_and(|folder| has_joined(&folder))
        && one_with_state().is_some()
}

/// Says who that is, and what to do.
pub fn hint_at_state() -> Option<String> {
    let (name, folder) = one_with_state()?;
    if !host::is_root() {
        return Some(format!("root has state in {}; to use that, run this with sudo", folder.display()));
    }
    let stored =
        [joined::path(&folder), secret::stored_path(&folder)].into_iter().find(|path| path.exists())?;
    Some(format!(
        "the user {name} has joined one, in {}; run this as {name} without sudo, \
         or move it to root with `sudo tunhop join {} && tunhop leave --yes`",
        folder.display(),
        stored.display()
    ))
}

/// Puts `sudo` before each command in `text` that only the owner of root's node may run.
pub fn with_sudo(text: &str) -> String {
    const COMMANDS: [&str; 10] =
        ["down", "exit ", "init", "invite", "join", "leave", "revoke", "service", "set ", "up"];
    COMMANDS.iter().fold(text.into(), |text, command| {
        text.replace(&format!("`tunhop {command}"), &format!("`sudo tunhop {command}"))
    })
}

/// Says which other user runs a node and how to reach it, if one does.
pub fn hint_at_node() -> Option<String> {
    let answers = |socket: &PathBuf| Stream::connect(socket).is_ok();
    places::other_accounts().into_iter().find_map(|Account { name, runtime_dirs, .. }| {
        let socket = runtime_dirs.into_iter().map(|folder| folder.join(paths::SOCKET_NAME)).find(answers)?;
        Some(format!(
            "the user {name} runs one; run this as {name} without sudo, or add --socket {}",
            paths::as_argument(&socket)
        ))
    })
}
