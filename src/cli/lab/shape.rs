//! The arguments that describe a lab, which `up` and `compose` share.

use anyhow::Result;
use clap::Args;

use crate::cli::options::parse_assignment;
use crate::config::remembered::Remembered;
use crate::config::topology::Topology;
use crate::config::{Flag, Settings, Sources};
use crate::lab::Plan;

#[derive(Args)]
pub struct Shape {
    /// chain:N, ring:N, grid:WxH, random:N, or a NetJSON NetworkGraph file
    topology: String,
    /// Set a configuration key on every node; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<Flag>,
    /// The Docker image
    #[arg(long, env = "TUNHOP_IMAGE", default_value = "tunhop")]
    pub image: String,
}

impl Shape {
    pub fn plan(&self) -> Result<Plan> {
        // A wrong key or value is reported here, once, and not by every agent.
        Settings::load(&Sources {
            flags: self.set.clone(),
            remembered: Some(Remembered::default()),
            ..Sources::default()
        })?;
        Ok(Plan::new(Topology::parse(&self.topology)?, self.settings())?)
    }

    /// Returns the keys and values of `--set`. The values of a repeated key are joined into a list.
    fn settings(&self) -> Vec<(String, String)> {
        let mut settings: Vec<(String, String)> = Vec::new();
        for Flag { key, value, .. } in &self.set {
            match settings.iter_mut().find(|(known, _)| known == key) {
                Some((_, values)) => *values += &format!(",{value}"),
                None => settings.push((key.clone(), value.clone())),
            }
        }
        settings
    }
}
