//! `tunhop service`: has the system run the node now and at every boot, or no longer.

use std::path::Path;

use anyhow::{Context, Result, bail};
use clap::Subcommand;

use super::managers::{self, Autostart, Service};
use super::options::NodeOptions;
use super::output::{self, list};
use super::running::RunningNode;
use super::started;
use crate::agent::check_credentials;
use crate::agent::configuration::Configuration;
use crate::agent::control::{Client, Kept, Question};
use crate::agent::state::State;
use crate::config::remembered::Change;
use crate::config::{ConfigError, Settings, Sources, harmless, paths};
use crate::os::process;

#[derive(Subcommand)]
pub enum Verb {
    /// Run the node now and at every boot: as a system service for root, else as the user's. Flags are
    /// remembered
    Install(Box<NodeOptions>),
    /// Stop the service and remove it. The node stays a member
    Uninstall,
}

pub fn run(verb: &Verb) -> Result<()> {
    let service = managers::of_this_user().context(managers::NO_MANAGER)?;
    match verb {
        Verb::Install(options) => install(service, options.sources()),
        Verb::Uninstall if service.uninstall()? => {
            output::line("The service is removed. The node is still a member.")
        }
        Verb::Uninstall
            if !service.is_system() && managers::of_system().is_some_and(|roots| roots.is_enabled()) =>
        {
            bail!("the service is root's; run this with sudo")
        }
        Verb::Uninstall => output::line("No service is installed."),
    }
}

fn install(service: Service, mut sources: Sources) -> Result<()> {
    service.check_usable()?;
    let settings = Settings::load(&sources)?.settings;
    check_places(&settings)?;

    // A node that was started by hand becomes the service, with the settings that it has.
    let running = RunningNode::of_folder(&settings.state_dir);
    let Kept { keys: mut remembered, file } = match &running {
        Some(node) if !node.is_service() => Client::ask(&settings.socket, Question::Remember).context(
            "the running node cannot hand its settings over; stop it with `tunhop down`, and give its flags \
             to this command",
        )?,
        _ => Kept::default(),
    };
    sources.file =
        sources.file.or(file).or_else(|| service.config_file()).map(std::path::absolute).transpose()?;
    let loaded = Settings::load(&sources)?;
    check_places(&loaded.settings)?;
    check_credentials(&loaded.settings)?;
    let file = sources.file.clone();
    let definition = service.define(file.as_deref(), &settings.state_dir)?;

    let mut former = Former::note(service, running.as_ref());
    // This command's own terminal may be at the other end of the mesh.
    process::defer_interruptions()?;
    running.iter().try_for_each(RunningNode::stop)?;
    let start = |former: &mut Former| {
        service.stop().ok();
        former.undo = Configuration::load(sources)?.remember(&State::open(&settings.state_dir)?)?;
        service.set_definition(Some(&definition))?;
        service.start()
    };
    if let Err(error) = start(&mut former) {
        let restored = former.restore(service, &settings.state_dir);
        let state = restored.map_or_else(
            |error| format!("nor does the node start as before ({error:#})"),
            |()| "so all is as before".into(),
        );
        return Err(error.context(format!("the service does not start, {state}")));
    }
    let when = match service.enable()? {
        Autostart::AtBoot => "at every boot",
        Autostart::AtLogin => "whenever you log in",
    };
    remembered.extend(former.undo.into_iter().map(|change| change.key));
    if let Some(file) = file {
        output::note(format_args!("The service reads {}.", file.display()));
    }

    for warning in &loaded.warnings {
        output::note(format_args!("warning: {}", harmless(warning)));
    }
    if !remembered.is_empty() {
        output::note(format_args!("Remembered, as by `tunhop set`: {}.", list(remembered)));
    }

    started::report(&settings.socket, &format!("The service starts it {when}."))
}

/// How things were before an installation, so that one that fails does not cost a remote user their way in.
struct Former {
    definition: Option<String>,
    /// The changes that lead back to the remembered settings.
    undo: Vec<Change>,
    start: Option<Box<dyn FnMut() -> Result<()>>>,
}

impl Former {
    fn note(service: Service, running: Option<&RunningNode>) -> Self {
        Self {
            definition: service.definition(),
            undo: Vec::new(),
            start: running.and_then(RunningNode::starter),
        }
    }

    fn restore(self, service: Service, state_dir: &Path) -> Result<()> {
        State::open(state_dir)?.change_settings(&self.undo)?;
        service.set_definition(self.definition.as_deref())?;
        self.start.map_or(Ok(()), |mut start| start())
    }
}

fn check_places(settings: &Settings) -> Result<(), ConfigError> {
    if Some(&settings.state_dir) != paths::state_dir().as_ref() || settings.socket != paths::socket() {
        return Err(ConfigError::new(
            "the service is this user's main node, with the default `state_dir` and `socket`; \
             leave those out, or run a second node with `tunhop up --detach`",
        ));
    }
    Ok(())
}
