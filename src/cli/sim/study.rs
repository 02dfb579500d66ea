//! `tunhop sim study`, which repeats a published experiment.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::json;

use super::number::rounded;
use super::plot;
use super::progress::Progress;
use crate::cli::output;
use crate::os::host;
use crate::sim::studies::{Figure, STUDIES, Scale, Study};

#[derive(Args)]
pub struct Options {
    #[arg(value_name = "NAME", value_parser = study_parser())]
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

/// Returns a parser from a study's name to its index in `STUDIES`.
fn study_parser() -> impl TypedValueParser<Value = usize> {
    PossibleValuesParser::new(STUDIES.map(|study| study.name)).map(|name: String| {
        STUDIES.iter().position(|study| study.name == name).expect("clap admits only these names")
    })
}

pub fn run(options: &Options) -> Result<()> {
    if let Some(folder) = &options.plots {
        plot::create_folder(folder)?;
    }
    let study = &STUDIES[options.study];
    let scale = if options.quick { Scale::Quick } else { Scale::Full };
    let progress = Progress::new("runs");
    let figures = study
        .run(options.seeds, scale, host::cores(), |done, total| progress.show(done as u64, total as u64));
    drop(progress);

    if let Some(folder) = &options.plots {
        plot::write_all(folder, study.name, &figures)?;
    }
    if options.json {
        output::json(&json!({
            "study": study.name,
            "published": study.published,
            "seeds": options.seeds,
            "quick": options.quick,
            "figures": figures,
        }))
    } else {
        print_tables(study, options, &figures)
    }
}

fn print_tables(study: &Study, options: &Options, figures: &[Figure]) -> Result<()> {
    let caveat = if options.quick { ", from quick runs that are not at the paper's parameters" } else { "" };
    output::line(format_args!(
        "Published: {}.\nOurs: mean ± standard deviation over {} seeds{caveat}.",
        study.published, options.seeds
    ))?;
    for figure in figures {
        output::line(format_args!("\n{}\n{}", figure.axes.y, table(figure)))?;
    }
    Ok(())
}

/// Formats a figure with a column for each series, and a row for each x of the first series.
fn table(figure: &Figure) -> String {
    let mut header = vec![figure.axes.x];
    header.extend(figure.series.iter().map(|series| series.name.as_str()));
    let first_points = figure.series.first().map_or(&[][..], |series| &series.points);
    let mut rows = Vec::new();
    for (index, first_point) in first_points.iter().enumerate() {
        let mut row = vec![first_point.x.to_string()];
        for point in figure.series.iter().filter_map(|series| series.points.get(index)) {
            row.push(format!("{} ± {}", rounded(point.mean), rounded(point.deviation)));
        }
        rows.push(row);
    }
    output::table(&header, rows)
}
