use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;

use super::{Progress, plot, rounded};
use crate::cli::options::parse_assignment;
use crate::cli::output::{self, list, table};
use crate::config::{Flag, scenario};
use crate::os::memory;
use crate::sim::studies::{Axes, Figure, Point, Series};
use crate::sim::{Report, World};

#[derive(Args)]
pub struct Options {
    /// chain:N, ring:N, grid:WxH, random:N, a NetJSON NetworkGraph file, or a radio scenario in a .yaml file
    topology: String,
    /// olsr, fisheye, cluster or reactive [default: olsr]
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
    /// Set any key of a scenario, such as routing.cluster_radius=2; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<Flag>,
    /// The same seed gives the same output
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    /// Write each node's final next hops to this file, as JSON
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,
    /// Write SVG plots to this folder
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let named = [
        ("--mode", "routing.mode", options.mode.clone()),
        ("--metric", "routing.metric", options.metric.clone()),
        ("--timers", "routing.timers", options.timers.clone()),
        ("--duration", "duration", options.duration.clone()),
        ("--flows", "flows.count", options.flows.clone()),
        ("--lossy", "lossy", options.lossy.then(|| "true".into())),
    ];
    let flags = named
        .into_iter()
        .filter_map(|(name, key, value)| Some(Flag { name: name.into(), key: key.into(), value: value? }))
        .filter(|named| options.set.iter().all(|set| set.key != named.key));
    let (scenario, ids) =
        scenario::load(&options.topology, flags.chain(options.set.iter().cloned()).collect())?;
    // Before the run, which may be long.
    let create =
        |path: &PathBuf| File::create(path).with_context(|| format!("cannot write {}", path.display()));
    let routes = options.routes.as_ref().map(create).transpose()?;
    options.plots.as_deref().map(plot::prepare).transpose()?;

    memory::prefer_huge_pages();
    let (progress, seconds) =
        (Progress::new("simulated seconds"), scenario.duration.as_secs_f64().ceil() as u64);
    let mut world = World::new(scenario, options.seed);
    world.run(|second| progress.show(second, seconds));
    let report = world.report();
    drop(progress);
    if let Some(file) = routes {
        write_routes(BufWriter::new(file), &mut world, &ids).context("cannot write the routes")?;
    }
    // Freeing gigabytes piece by piece takes seconds, and the process is about to end.
    std::mem::forget(world);
    if let Some(folder) = &options.plots {
        plot::write_all(folder, "run", &figures(&report))?;
    }
    if options.json { output::json(&report) } else { output::line(render(&report)) }
}

/// A node at a time: the whole is the square of the mesh.
fn write_routes(mut file: impl Write, world: &mut World, ids: &[String]) -> std::io::Result<()> {
    let quoted: Vec<_> = ids.iter().map(|id| json!(id).to_string()).collect();
    for (node, id) in quoted.iter().enumerate() {
        write!(file, "{}\n{id}: {{", if node == 0 { "{" } else { "}," })?;
        for (index, (destination, next)) in world.next_hops(node).enumerate() {
            write!(file, "{}{}: {}", if index == 0 { "" } else { ", " }, quoted[destination], quoted[next])?;
        }
    }
    writeln!(file, "}}\n}}").and_then(|()| file.flush())
}

fn render(report: &Report) -> String {
    let shown = |value: Option<f64>, unit: &str| value.map_or("none".into(), |value| rounded(value) + unit);
    let percent = |share: Option<f64>| shown(share.map(|share| share * 100.0), "%");
    let rate =
        |bytes: u64| rounded(bytes as f64 / report.nodes as f64 / report.counted_s.max(f64::MIN_POSITIVE));
    let traffic = |bytes: u64| format!("{bytes} bytes, {} a second for each node", rate(bytes));
    let lost = report
        .lost
        .iter()
        .map(|(loss, count)| format!("{} {count}", json!(loss).as_str().unwrap_or_default()));
    let clusters = report.clusters.map(|count| format!(", {count} clusters")).unwrap_or_default();
    let summary = [
        (
            "mesh",
            format!(
                "{} nodes, {} links, {} for {} s{clusters}",
                report.nodes, report.links, report.mode, report.duration_s
            ),
        ),
        (
            "converged",
            report.converged_s.map_or("not within the run".into(), |seconds| format!("after {seconds} s")),
        ),
        (
            "routes",
            format!(
                "{} of {} connected pairs, {} in the fewest hops, {} in a loop",
                report.reachable_pairs, report.connected_pairs, report.shortest_pairs, report.looping_pairs
            ),
        ),
        (
            "each node",
            format!("{} routes from {} table entries", rounded(report.routes), rounded(report.table_entries)),
        ),
        ("control", format!("{} packets, {}", report.control_packets, traffic(report.control_bytes))),
        ("topology", traffic(report.topology_bytes)),
        (
            "delivered",
            format!("{} of {} packets ({})", report.delivered, report.sent, percent(report.delivery)),
        ),
        ("lost", list(lost)),
        ("delay", shown(report.delay_ms, " ms")),
        (
            "stretch",
            format!(
                "{}; on a shortest path: {}",
                shown(report.stretch, ""),
                percent(report.on_shortest_path)
            ),
        ),
    ];
    let by_type = report.messages.iter().map(|(&name, messages)| {
        [
            name.into(),
            messages.originated.to_string(),
            messages.transmissions.to_string(),
            messages.bytes.to_string(),
        ]
    });
    let summary = table(&[], summary.map(|(label, value)| [label.into(), value]));
    format!("{summary}\n\n{}", table(&["MESSAGE", "ORIGINATED", "TRANSMISSIONS", "BYTES"], by_type))
}

fn figures(report: &Report) -> [Figure; 2] {
    let series = |name: &str, value: &dyn Fn(usize) -> u64| {
        let points =
            (0..report.timeline.len()).map(|second| Point::of(second as f64, vec![value(second) as f64]));
        Series { name: name.into(), points: points.collect() }
    };
    let (time, at) = ("Simulated time, s", &report.timeline);
    [
        Figure {
            axes: Axes { name: "control", x: time, y: "Bytes a second, of all nodes" },
            series: vec![
                series("control", &|it| at[it].control_bytes),
                series("topology", &|it| at[it].topology_bytes),
            ],
        },
        Figure {
            axes: Axes { name: "delivery", x: time, y: "Packets a second" },
            series: vec![series("sent", &|it| at[it].sent), series("delivered", &|it| at[it].delivered)],
        },
    ]
}
