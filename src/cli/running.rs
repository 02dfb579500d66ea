//! Finds the node that a command is about, and stops or restarts it, however it was started.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Args;

use super::detached;
use super::managers::{self, Service};
use super::options::{Socket, StateFolder};
use super::waiting::wait_for;
use crate::agent::control::{Client, NoNode, Question};
use crate::config::{Settings, paths};
use crate::os::process::{self, Process};
use crate::os::{files, folder_holder, local_socket};

/// A node gets this long to say goodbye and to clean up, and is then killed.
const STOP_GRACE: Duration = Duration::from_secs(10);

// The flags of a command that works on a node whether or not it is running.
#[derive(Args)]
pub struct Place {
    #[command(flatten)]
    socket: Socket,
    #[command(flatten)]
    pub folder: StateFolder,
}

/// A running node. At least one of the two is known.
pub struct RunningNode {
    /// Its socket may have been deleted, or be somewhere else than the user has said.
    pub socket: Option<PathBuf>,
    /// Its process may be in a container.
    pub process: Option<Process>,
    /// Whether it was this user who made its socket or its state folder. Only then is its command line ours
    /// to run.
    is_own: bool,
}

impl Place {
    /// Whether the flags and variables lead to this user's main node, which is the one that the service runs.
    pub fn is_default(&self) -> Result<bool> {
        Ok(self.named_socket()?.is_none_or(|socket| socket == paths::socket()) && !self.names_folder())
    }

    /// Whether the flags name another socket than the main node's, and no folder to go with it.
    pub fn has_only_another_socket(&self) -> Result<bool> {
        Ok(self.socket.has_flag() && self.socket()? != paths::socket() && !self.names_folder())
    }

    pub fn socket(&self) -> Result<PathBuf> {
        Ok(self.named_socket()?.unwrap_or_else(paths::socket_to_ask))
    }

    pub fn find(&self) -> Result<Option<RunningNode>> {
        let socket = self.socket()?;
        let is_socket_named = self.named_socket()?.is_some();
        let goes_by_folder =
            self.folder.has_flag() && !self.socket.has_flag() || self.names_folder() && !is_socket_named;
        let holder = self
            .folder
            .path()
            .ok()
            .filter(|_| goes_by_folder || !is_socket_named)
            .and_then(|folder| RunningNode::of_folder(&folder));
        match Client::connect(&socket).map(|stream| RunningNode::listening_on(&stream, &socket)) {
            Ok(node)
                if !goes_by_folder
                    || holder.as_ref().is_some_and(|holder| holder.process == node.process) =>
            {
                Ok(Some(node))
            }
            Err(error) if holder.is_none() && !goes_by_folder && !error.is::<NoNode>() => Err(error),
            _ => Ok(holder),
        }
    }

    fn names_folder(&self) -> bool {
        self.folder.path().ok() != paths::state_dir()
    }

    fn named_socket(&self) -> Result<Option<PathBuf>> {
        let in_file =
            || Ok(Some(Settings::socket(&self.folder.sources())?).filter(|path| *path != paths::socket()));
        self.socket.named().map_or_else(in_file, |socket| Ok(Some(socket)))
    }
}

impl RunningNode {
    /// Returns the node that has locked a state folder.
    pub fn of_folder(folder: &Path) -> Option<Self> {
        Some(Self {
            socket: None,
            process: Some(folder_holder::find(folder)?),
            is_own: files::is_own(folder),
        })
    }

    fn listening_on(stream: &local_socket::Stream, socket: &Path) -> Self {
        let (pid, is_own) = local_socket::listener_of(stream).unwrap_or_default();
        Self { socket: Some(socket.into()), process: Process::find(pid), is_own }
    }

    /// Stops the node, and returns when it has gone.
    pub fn stop(&self) -> Result<()> {
        let Some(process) = self.process else { return self.ask_to_stop() };
        ensure!(
            process.is_ours_to_signal(),
            "only the node's own user and root may stop it; run this with sudo"
        );
        if let Some(service) = self.service() {
            return service.stop();
        }
        let helpers = process.children();
        process::terminate_within(&[process], STOP_GRACE);
        // If the node had to be killed, its helper cleans up only now.
        ensure!(
            wait_for(STOP_GRACE, || !helpers.iter().chain([&process]).any(Process::is_running)),
            "process {} or its helper does not end",
            process.pid
        );
        Ok(())
    }

    fn ask_to_stop(&self) -> Result<()> {
        let Some(socket) = &self.socket else { return Ok(()) };
        Client::ask::<()>(socket, Question::Stop)?;
        if !wait_for(STOP_GRACE, || Client::connect(socket).is_err()) {
            bail!("the node at {} does not stop; end it in its container", socket.display());
        }
        Ok(())
    }

    /// Returns a way to start the node again once it has stopped. One that runs in the foreground has none.
    pub fn starter(&self) -> Option<Box<dyn FnMut() -> Result<()>>> {
        if let Some(service) = self.service() {
            return Some(Box::new(move || service.start()));
        }
        let mut command =
            self.process.filter(|node| self.is_own && detached::is_detached(node))?.same_command()?;
        Some(Box::new(move || detached::start(&mut command)))
    }

    pub fn is_service(&self) -> bool {
        self.service().is_some()
    }

    fn service(&self) -> Option<Service> {
        managers::of_this_user()
            .filter(|service| self.process.is_some_and(|process| service.runs(process.pid)))
    }
}
