//! `tunhop check`: validates the settings and prints those in force with their origins, without starting a
//! node.

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;

use super::managers;
use super::options::NodeOptions;
use super::output;
use crate::agent::check_credentials;
use crate::config::{Settings, harmless, to_yaml};

const COMMENT_COLUMN: usize = 40;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    node: NodeOptions,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// With --json: print where each value comes from, in place of the values
    #[arg(long, requires = "json")]
    origins: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let sources = options.node.sources();
    let mut loaded = Settings::load(&sources)?;
    // Settings without a secret or an invitation are still worth printing, so that lack is only a warning
    // here.
    if let Err(error) = check_credentials(&loaded.settings) {
        loaded.warnings.push(error.to_string());
    }
    if let Some(file) =
        managers::of_this_user().filter(|_| sources.file.is_none()).and_then(|service| service.config_file())
    {
        output::note(format_args!(
            "The service also reads a file; to include it, add `-c {}`.",
            file.display()
        ));
    }
    for warning in &loaded.warnings {
        output::note(format_args!("warning: {}", harmless(warning)));
    }
    if options.json && !options.origins {
        return output::json(&loaded.in_force);
    }
    let origins: BTreeMap<_, _> =
        Settings::origins(&sources)?.into_iter().map(|origin| (origin.key, origin.place)).collect();
    if options.json {
        output::json(&origins)
    } else {
        output::line(annotate(&to_yaml(&loaded.in_force), &origins))
    }
}

/// Adds each key's origin to its line, as a comment.
fn annotate(yaml: &str, origins: &BTreeMap<&str, String>) -> String {
    let mut section = "";
    let annotate_line = |line| {
        let (name, _) = str::split_once(line, ':').unwrap_or_default();
        let key = match name.strip_prefix("  ") {
            Some(name) => format!("{section}.{name}"),
            None => name.into(),
        };
        if !name.starts_with([' ', '-']) {
            section = name;
        }
        match origins.get(key.as_str()) {
            Some(place) => format!("{line:COMMENT_COLUMN$} # {}", harmless(place).replace('\n', " ")),
            None => line.into(),
        }
    };
    yaml.lines().map(annotate_line).collect::<Vec<_>>().join("\n")
}
