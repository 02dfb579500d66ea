//! Finds the nodes and state of other users, for somebody who has run a command with or without sudo by mistake.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use super::{joined, paths, secret};
use crate::os::host::{self, User};

/// Whether `state_dir` has what a node needs to take part in a mesh.
pub fn has_joined(state_dir: &Path) -> bool {
    joined::path(state_dir).exists() || secret::stored_path(state_dir).exists()
}

/// Says which other user has joined a mesh and what to do, if there is a sign of one.
pub fn hint_at_state() -> Option<String> {
    if !host::is_root() {
        // Root's folder is private, so only its presence can be seen.
        let folder = Path::new(paths::SYSTEM_STATE_DIR);
        return folder
            .exists()
            .then(|| format!("root has state in {}; to use that, run this with sudo", folder.display()));
    }
    host::users().into_iter().find_map(|User { name, home, .. }| {
        let folder = paths::state_dir_below_home(&home);
        has_joined(&folder).then(|| {
            let stored =
                [joined::path(&folder), secret::stored_path(&folder)].into_iter().find(|path| path.exists());
            format!(
                "the user {name} has joined one, in {}; run this as {name} without sudo, \
                 or join as root too with `sudo tunhop join {}`",
                folder.display(),
                stored.unwrap_or_default().display()
            )
        })
    })
}

/// Says which other user runs a node and how to reach it, if one does.
pub fn hint_at_node() -> Option<String> {
    let answers = |socket: &PathBuf| UnixStream::connect(socket).is_ok();
    host::users().into_iter().filter(|user| user.id != host::user_id()).find_map(
        |User { name, id, .. }| {
            let socket = paths::usual_sockets_of(id).into_iter().find(answers)?;
            Some(format!(
                "the user {name} runs one; run this as {name} without sudo, or add --socket {}",
                socket.display()
            ))
        },
    )
}
