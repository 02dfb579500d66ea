use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::json;

use super::{Progress, plot, rounded};
use crate::cli::output;
use crate::os::host;
use crate::sim::studies::{Figure, Point, STUDIES};

#[derive(Args)]
pub struct Options {
    #[arg(value_name = "NAME", value_parser = PossibleValuesParser::new(STUDIES.map(|study| study.name)).map(position))]
    study: usize,
    /// Repeat every run with the seeds from 1 to this
    #[arg(long, default_value_t = 3, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1000))]
    seeds: u64,
    /// Make a few small, short runs, which are not at the paper's parameters
    #[arg(long)]
    quick: bool,
    /// Write SVG plots to this folder
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn position(name: String) -> usize {
    STUDIES.iter().position(|study| study.name == name).expect("clap admits only these names")
}

pub fn run(options: &Options) -> Result<()> {
    let Options { seeds, quick, .. } = *options;
    options.plots.as_deref().map(plot::prepare).transpose()?;
    let (study, progress) = (&STUDIES[options.study], Progress::new("runs"));
    let figures =
        study.run(seeds, quick, host::cores(), |done, total| progress.show(done as u64, total as u64));
    drop(progress);
    if let Some(folder) = &options.plots {
        plot::write_all(folder, study.name, &figures)?;
    }
    if options.json {
        let (name, published) = (study.name, study.published);
        return output::json(
            &json!({"study": name, "published": published, "seeds": seeds, "quick": quick, "figures": figures}),
        );
    }
    let caveat = if quick { ", from quick runs that are not at the paper's parameters" } else { "" };
    output::line(format_args!(
        "Published: {}.\nOurs: mean ± standard deviation over {seeds} seeds{caveat}.",
        study.published
    ))?;
    figures
        .iter()
        .try_for_each(|figure| output::line(format_args!("\n{}\n{}", figure.axes.y, render(figure))))
}

fn render(figure: &Figure) -> String {
    let header: Vec<_> =
        [figure.axes.x].into_iter().chain(figure.series.iter().map(|series| &*series.name)).collect();
    let cell = |point: &Point| format!("{} ± {}", rounded(point.mean), rounded(point.deviation));
    let row = |(index, first): (usize, &Point)| {
        let cells = figure.series.iter().filter_map(|series| series.points.get(index).map(cell));
        [first.x.to_string()].into_iter().chain(cells).collect::<Vec<_>>()
    };
    output::table(
        &header,
        figure.series.iter().take(1).flat_map(|series| series.points.iter().enumerate()).map(row),
    )
}
