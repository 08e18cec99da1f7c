//! The plot of the performance page.

use plotters::prelude::*;
use std::path::{Path, PathBuf};

/// Told apart without seeing red from green.
const COLOURS: [RGBColor; 2] = [RGBColor(0, 114, 178), RGBColor(213, 94, 0)];

/// Each curve has a name, and pairs of calls offered and completed in a second. Gives the file.
pub fn throughput(curves: &[(&str, Vec<(usize, usize)>)]) -> PathBuf {
    let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join("throughput.svg");
    let thousands = |(offered, completed): &(usize, usize)| (*offered as f64 / 1e3, *completed as f64 / 1e3);
    let all = curves.iter().flat_map(|(_, points)| points).map(thousands);
    let (width, height) = all.fold((1.0, 1.0), |(width, height), (x, y)| (x.max(width), y.max(height)));
    let page = SVGBackend::new(&file, (720, 400)).into_drawing_area();
    page.fill(&WHITE).unwrap();
    let mut chart = ChartBuilder::on(&page);
    chart.margin(16).x_label_area_size(48).y_label_area_size(52);
    let mut chart = chart.build_cartesian_2d(0.0..width * 1.03, 0.0..height * 1.25).unwrap();
    let (mut mesh, whole) = (chart.configure_mesh(), |number: &f64| format!("{number:.0}"));
    mesh.x_desc("Offered, thousand calls a second").y_desc("Completed, thousand calls a second").max_light_lines(0);
    mesh.x_label_formatter(&whole).y_label_formatter(&whole).label_style(("sans-serif", 16)).draw().unwrap();
    for ((name, points), colour) in curves.iter().zip(COLOURS) {
        let line = LineSeries::new(points.iter().map(thousands), colour.filled().stroke_width(2)).point_size(3);
        let sample = move |(x, y): (i32, i32)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2));
        chart.draw_series(line).unwrap().label(*name).legend(sample);
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperLeft).background_style(WHITE).label_font(("sans-serif", 16));
    legend.draw().and(page.present()).unwrap();
    file.clone()
}
