//! Draws figures as SVG files: a chart of lines with error bars, above a legend.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::sim::studies::{Figure, Point, Series};

// Lengths are in pixels.
const WIDTH: u32 = 560;
const CHART_HEIGHT: u32 = 320;
const LINE_WIDTH: u32 = 2;
const ERROR_BAR_WIDTH: u32 = 5;
const LEGEND_ROW_HEIGHT: i32 = 17;
const LEGEND_BOTTOM_MARGIN: i32 = 8;
/// A row of the legend has a sample of the line between these two x, and then the name.
const LEGEND_LINE_X: [i32; 2] = [82, 106];
const LEGEND_LINE_Y: i32 = 6;
const LEGEND_NAME_X: i32 = 112;
const FONT: (&str, i32) = ("sans-serif", 15);
/// An axis is this many times as long as its largest value needs.
const AXIS_HEADROOM: f64 = 1.05;
/// The palette of Okabe and Ito, whose colours stay apart for colour-blind readers.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(90, 90, 90),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

pub fn create_folder(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make the folder {}", folder.display()))
}

/// Writes each figure to `PREFIX-NAME.svg` in `folder`.
pub fn write_all(folder: &Path, prefix: &str, figures: &[Figure]) -> Result<()> {
    for figure in figures {
        let path = folder.join(format!("{prefix}-{}.svg", figure.axes.name));
        let mut svg = String::new();
        draw(&mut svg, figure)?;
        std::fs::write(&path, svg).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn draw(svg: &mut String, figure: &Figure) -> Result<()> {
    let legend_height = (LEGEND_ROW_HEIGHT * figure.series.len() as i32 + LEGEND_BOTTOM_MARGIN) as u32;
    let page = SVGBackend::with_string(svg, (WIDTH, CHART_HEIGHT + legend_height)).into_drawing_area();
    page.fill(&WHITE)?;
    let (chart_area, legend) = page.split_vertically(CHART_HEIGHT);

    let x_end = axis_end(figure, |point| point.x);
    let y_end = axis_end(figure, |point| point.mean + point.deviation);
    let mut chart = ChartBuilder::on(&chart_area)
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(70)
        .build_cartesian_2d(0.0..x_end, 0.0..y_end)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .x_labels(7)
        .y_labels(6)
        .x_label_formatter(&tick_label)
        .y_label_formatter(&tick_label)
        .label_style(FONT)
        .x_desc(figure.axes.x)
        .y_desc(figure.axes.y)
        .draw()?;

    for (row, series) in figure.series.iter().enumerate() {
        let colour = COLOURS[row % COLOURS.len()];
        let line = colour.stroke_width(LINE_WIDTH);
        chart.draw_series(LineSeries::new(series.points.iter().map(|point| (point.x, point.mean)), line))?;
        let error_bar = |&Point { x, mean, deviation, .. }: &Point| {
            let low = (mean - deviation).max(0.0);
            ErrorBar::new_vertical(x, low, mean, mean + deviation, colour.filled(), ERROR_BAR_WIDTH)
        };
        chart.draw_series(series.points.iter().filter(|point| point.values.len() > 1).map(error_bar))?;
        draw_legend_row(&legend, row, series, line)?;
    }
    Ok(page.present()?)
}

fn draw_legend_row(
    legend: &DrawingArea<SVGBackend, Shift>,
    row: usize,
    series: &Series,
    line: ShapeStyle,
) -> Result<()> {
    let top = LEGEND_ROW_HEIGHT * row as i32;
    legend.draw(&PathElement::new(LEGEND_LINE_X.map(|x| (x, top + LEGEND_LINE_Y)), line))?;
    legend.draw(&Text::new(series.name.clone(), (LEGEND_NAME_X, top), FONT))?;
    Ok(())
}

/// Returns the end of an axis that starts at 0 and has room for every point's `value`.
fn axis_end(figure: &Figure, value: fn(&Point) -> f64) -> f64 {
    let points = figure.series.iter().flat_map(|series| &series.points);
    let largest = points.map(value).filter(|&value| value > 0.0).reduce(f64::max);
    largest.unwrap_or(1.0) * AXIS_HEADROOM
}

/// Formats a value with at most three decimals.
fn tick_label(value: &f64) -> String {
    ((value * 1000.0).round() / 1000.0).to_string()
}
