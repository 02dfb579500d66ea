//! Notices when files are rewritten or replaced (inotify(7)).

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, InotifyEvent};
use tokio::io::unix::AsyncFd;

use super::poller::watched;

/// Watches some paths, which need not exist yet.
pub struct FileWatcher {
    inotify: Inotify,
    readiness: AsyncFd<OwnedFd>,
    paths: Vec<PathBuf>,
}

impl FileWatcher {
    /// Call it within a tokio runtime.
    pub fn new(paths: Vec<PathBuf>) -> io::Result<Self> {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        let readiness = watched(inotify.as_fd().try_clone_to_owned()?)?;
        let watcher = Self { inotify, readiness, paths };
        watcher.watch_all();
        Ok(watcher)
    }

    /// Waits until one of the files has changed. It is cancel safe.
    pub async fn changed(&self) -> io::Result<()> {
        loop {
            let mut ready = self.readiness.readable().await?;
            let Ok(events) = ready.try_io(|_| Ok(self.inotify.read_events()?)) else { continue };
            if events?.iter().any(|event| self.is_about_a_path(event)) {
                // The path may lead to a new file or folder now.
                self.watch_all();
                return Ok(());
            }
        }
    }

    /// Watches each file for writes, and the folders above it for new entries.
    fn watch_all(&self) {
        for path in &self.paths {
            self.inotify.add_watch(path, AddWatchFlags::IN_CLOSE_WRITE).ok();
            for folder in folders_above(path) {
                self.inotify.add_watch(folder, AddWatchFlags::IN_CREATE | AddWatchFlags::IN_MOVED_TO).ok();
            }
        }
    }

    /// An event about a watched file itself has no name.
    fn is_about_a_path(&self, event: &InotifyEvent) -> bool {
        let is_step = |name: &OsString| self.paths.iter().any(|path| path.iter().any(|step| step == name));
        event.name.as_ref().is_none_or(is_step)
    }
}

fn folders_above(path: &Path) -> impl Iterator<Item = &Path> {
    path.ancestors().skip(1).filter(|folder| folder.parent().is_some())
}
