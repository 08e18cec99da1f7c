//! The plots of the performance page.

use plotters::prelude::*;
use std::path::{Path, PathBuf};
use std::time::Duration;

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

/// A bar for the CPU time that each program takes for `what`. Gives the file.
pub fn cost(name: &str, what: &str, bars: &[(&str, Duration)]) -> PathBuf {
    let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.svg"));
    let micros = |time: &Duration| time.as_secs_f64() * 1e6;
    let (longest, rows) = (bars.iter().map(|(_, time)| micros(time)).fold(1.0, f64::max), bars.len() as f64);
    let page = SVGBackend::new(&file, (720, 80 + 40 * bars.len() as u32)).into_drawing_area();
    page.fill(&WHITE).unwrap();
    let mut chart = ChartBuilder::on(&page);
    let mut chart = chart.margin(16).x_label_area_size(48).build_cartesian_2d(0.0..longest * 1.35, 0.0..rows).unwrap();
    let mut mesh = chart.configure_mesh();
    mesh.disable_mesh().x_desc(format!("CPU for {what}, µs")).label_style(("sans-serif", 16)).draw().unwrap();
    for (row, (program, time)) in bars.iter().enumerate() {
        let (top, length) = (rows - row as f64 - 0.15, micros(time));
        let bar = Rectangle::new([(0.0, top), (length, top - 0.7)], COLOURS[row.min(1)].filled());
        let label =
            Text::new(format!("{program}: {length:.1}"), (length + longest / 60.0, top - 0.2), ("sans-serif", 18));
        chart.draw_series([bar]).map(drop).and(chart.draw_series([label])).unwrap();
    }
    page.present().unwrap();
    file.clone()
}
