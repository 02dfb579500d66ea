//! `tunhop sim run`, which simulates one scenario.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;

use super::progress::Progress;
use super::{plot, summary};
use crate::cli::options::parse_assignment;
use crate::cli::output;
use crate::config::{ConfigError, Flag, scenario};
use crate::os::memory;
use crate::sim::studies::{Axes, Figure, Point, Series};
use crate::sim::{MediumKind, Protocol, Scenario, Second, Trace, World};

#[derive(Args)]
pub struct Options {
    /// chain:N, ring:N, grid:WxH, random:N, a NetJSON NetworkGraph file, or a radio scenario in a .yaml file
    topology: String,
    /// olsr, fisheye, cluster or reactive, or a baseline: aodv or dsr [default: olsr]
    #[arg(long)]
    mode: Option<String>,
    /// quality or hops [default: quality]
    #[arg(long)]
    metric: Option<String>,
    /// adaptive or rfc [default: adaptive]
    #[arg(long)]
    timers: Option<String>,
    /// Simulated time [default: 60s]
    #[arg(long)]
    duration: Option<String>,
    /// How many pairs exchange data [default: 10]
    #[arg(long, value_name = "N")]
    flows: Option<String>,
    /// Lose packets as a NetJSON file's link qualities say. Otherwise those only set the costs
    #[arg(long)]
    lossy: bool,
    /// Set any key of a scenario, such as routing.cluster_radius=2; repeatable, and wins over the flags above
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<Flag>,
    /// The same seed gives the same output
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    /// Write each node's final next hops to this file, as JSON
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,
    /// Write a radio scenario's movement and packets to this file, as JSON, for another simulator
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write SVG plots to this folder
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Options {
    /// Returns the scenario keys that the command line sets. `--set` wins over a flag for the same key.
    fn flags(&self) -> Vec<Flag> {
        let lossy = if self.lossy { Some("true") } else { None };
        let is_baseline = |name| {
            Protocol::ALL.iter().any(|&(known, protocol)| known == name && protocol != Protocol::Tunhop)
        };
        let mode_key =
            if self.mode.as_deref().is_some_and(is_baseline) { "protocol" } else { "routing.mode" };
        let shorthands = [
            ("--mode", mode_key, self.mode.as_deref()),
            ("--metric", "routing.metric", self.metric.as_deref()),
            ("--timers", "routing.timers", self.timers.as_deref()),
            ("--duration", "duration", self.duration.as_deref()),
            ("--flows", "flows.count", self.flows.as_deref()),
            ("--lossy", "lossy", lossy),
        ];
        let mut flags = Vec::new();
        for (name, key, value) in shorthands {
            if let Some(value) = value
                && self.set.iter().all(|set| set.key != key)
            {
                flags.push(Flag { name: name.into(), key: key.into(), value: value.into() });
            }
        }
        flags.extend(self.set.iter().cloned());
        flags
    }
}

pub fn run(options: &Options) -> Result<()> {
    let (scenario, ids) = scenario::load(&options.topology, options.flags())?;
    if let Some(path) = &options.trace {
        let trace = Trace::of(&scenario, options.seed).ok_or_else(|| {
            ConfigError::new(format_args!(
                "only a radio scenario with UDP flows can be traced for another simulator"
            ))
        })?;
        std::fs::write(path, serde_json::to_vec(&trace)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    // The outputs are made first, so that a bad path does not waste a long run.
    let routes_file = options.routes.as_deref().map(create_file).transpose()?;
    if let Some(folder) = &options.plots {
        plot::create_folder(folder)?;
    }

    for doubt in doubts(&scenario) {
        output::note(doubt);
    }

    memory::prefer_huge_pages();
    let progress = Progress::new("simulated seconds");
    let seconds = scenario.whole_seconds();
    let mut world = World::new(scenario, options.seed);
    world.run(|second| progress.show(second, seconds));
    let report = world.report();
    drop(progress);

    if let Some(file) = routes_file {
        write_routes(BufWriter::new(file), &mut world, &ids).context("cannot write the routes")?;
    }
    // Freeing gigabytes piece by piece takes seconds, and the process is about to end.
    std::mem::forget(world);
    if let Some(folder) = &options.plots {
        plot::write_all(folder, "run", &timeline_figures(&report.timeline))?;
    }
    if options.json { output::json(&report) } else { output::line(summary::render(&report)) }
}

/// Returns a warning for each setting that will not have the effect that one would expect.
fn doubts(scenario: &Scenario) -> Vec<String> {
    let mut doubts = Vec::new();
    let lacks_detection = matches!(&scenario.medium, MediumKind::Radio(radio) if !radio.link_layer_detection);
    if lacks_detection && scenario.protocol != Protocol::Tunhop {
        let baseline = scenario.mode_name();
        doubts.push(format!("{baseline} has no hellos, so it runs with `radio.link_layer_detection` on"));
    }
    if scenario.flows.count > 0 && *scenario.flows.start.start() >= scenario.duration {
        doubts.push("no data is sent, because the run ends before `flows.start`".into());
    }
    doubts
}

fn create_file(path: &Path) -> Result<File> {
    File::create(path).with_context(|| format!("cannot write {}", path.display()))
}

/// Writes `{NODE: {DESTINATION: NEXT_HOP, ...}, ...}` as JSON, with the nodes' `ids` as names.
/// It writes a node at a time, because the whole grows as the square of the mesh.
fn write_routes(mut file: impl Write, world: &mut World, ids: &[String]) -> io::Result<()> {
    let quoted: Vec<_> = ids.iter().map(|id| json!(id).to_string()).collect();
    for (node, id) in quoted.iter().enumerate() {
        let before_node = if node == 0 { "{" } else { "}," };
        write!(file, "{before_node}\n{id}: {{")?;
        for (index, (destination, next_hop)) in world.next_hops(node).enumerate() {
            let separator = if index == 0 { "" } else { ", " };
            write!(file, "{separator}{}: {}", quoted[destination], quoted[next_hop])?;
        }
    }
    writeln!(file, "}}\n}}")?;
    file.flush()
}

/// Returns the figures of control traffic and of data traffic over time.
fn timeline_figures(timeline: &[Second]) -> [Figure; 2] {
    const TIME: &str = "Simulated time, s";
    let series = |name: &str, value: fn(&Second) -> u64| {
        let point = |(index, second)| Point::new(index as f64, vec![value(second) as f64]);
        Series { name: name.into(), points: timeline.iter().enumerate().map(point).collect() }
    };
    [
        Figure {
            axes: Axes { name: "control", x: TIME, y: "Bytes a second, of all nodes" },
            series: vec![
                series("control", |second| second.control_bytes),
                series("topology", |second| second.topology_bytes),
            ],
        },
        Figure {
            axes: Axes { name: "delivery", x: TIME, y: "Packets a second" },
            series: vec![
                series("sent", |second| second.sent),
                series("delivered", |second| second.delivered),
            ],
        },
    ]
}
