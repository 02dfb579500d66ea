//! Figures as SVG.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

use crate::sim::studies::{Figure, Point};

const WIDTH: u32 = 560;
const HEIGHT: u32 = 320;
const LEGEND_ROW: i32 = 17;
/// Okabe and Ito's, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(90, 90, 90),
];

pub fn prepare(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make the folder {}", folder.display()))
}

pub fn write_all(folder: &Path, prefix: &str, figures: &[Figure]) -> Result<()> {
    figures.iter().try_for_each(|figure| {
        let (path, mut svg) = (folder.join(format!("{prefix}-{}.svg", figure.axes.name)), String::new());
        draw(&mut svg, figure)?;
        std::fs::write(&path, svg).with_context(|| format!("cannot write {}", path.display()))
    })
}

fn draw(svg: &mut String, figure: &Figure) -> Result<()> {
    let legend_height = (LEGEND_ROW * figure.series.len() as i32 + 8) as u32;
    let page = SVGBackend::with_string(svg, (WIDTH, HEIGHT + legend_height)).into_drawing_area();
    page.fill(&WHITE)?;
    let (above, legend) = page.split_vertically(HEIGHT);
    let largest = |value: fn(&Point) -> f64| {
        let points = figure.series.iter().flat_map(|series| &series.points);
        points.map(value).filter(|&value| value > 0.0).reduce(f64::max).unwrap_or(1.0) * 1.05
    };
    let (right, top) = (largest(|point| point.x), largest(|point| point.mean + point.deviation));
    let mut chart = ChartBuilder::on(&above)
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(70)
        .build_cartesian_2d(0.0..right, 0.0..top)?;
    let label = |value: &f64| ((value * 1000.0).round() / 1000.0).to_string();
    (chart.configure_mesh().max_light_lines(0).x_labels(7).y_labels(6))
        .x_label_formatter(&label)
        .y_label_formatter(&label)
        .label_style(("sans-serif", 15))
        .x_desc(figure.axes.x)
        .y_desc(figure.axes.y)
        .draw()?;
    for ((series, colour), row) in figure.series.iter().zip(COLOURS.iter().cycle()).zip(0..) {
        let (line, y) = (colour.stroke_width(2), LEGEND_ROW * row);
        chart.draw_series(LineSeries::new(series.points.iter().map(|point| (point.x, point.mean)), line))?;
        let bar = |&Point { x, mean, deviation, .. }: &Point| {
            ErrorBar::new_vertical(x, (mean - deviation).max(0.0), mean, mean + deviation, colour.filled(), 5)
        };
        chart.draw_series(series.points.iter().filter(|point| point.values.len() > 1).map(bar))?;
        legend.draw(&PathElement::new([(82, y + 6), (106, y + 6)], line))?;
        legend.draw(&Text::new(series.name.clone(), (112, y), ("sans-serif", 15)))?;
    }
    Ok(page.present()?)
}
