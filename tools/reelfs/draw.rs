//! Plans and experiments as SVG.

use anyhow::{Context, Result};
use plotters::prelude::*;
use reelfs::report::{Activity, Experiment, Plan};
use std::path::Path;

const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which stay apart for the colour-blind.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(120, 120, 120),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
];

type Canvas<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;

fn save(path: &Path, size: (u32, u32), title: &str, draw: impl FnOnce(&Canvas) -> Result<()>) -> Result<()> {
    let mut svg = String::new();
    {
        let canvas = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        canvas.fill(&WHITE)?;
        draw(&canvas.margin(10, 0, 0, 0).titled(title, (FONT, 22))?)?;
        canvas.present()?;
    }
    write(path, &svg)
}

pub fn write(path: &Path, svg: &str) -> Result<()> {
    std::fs::write(path, svg).with_context(|| format!("cannot write {}", reelfs::units::show_path(path)))
}

pub fn experiment(experiment: &Experiment, path: &Path) -> Result<()> {
    let rows = experiment.panels.len().div_ceil(2);
    save(path, (1000, 40 + 330 * rows as u32), &experiment.title, |canvas| {
        for (panel, area) in experiment.panels.iter().zip(canvas.split_evenly((rows, 2))) {
            let range = |values: &mut dyn Iterator<Item = &f64>, (least, most): (f64, f64)| {
                let (least, most) =
                    values.fold((least, most), |(least, most), value| (least.min(*value), most.max(*value)));
                least..most.max(least + 0.01)
            };
            let (x, y) = (
                range(&mut panel.x.iter(), (f64::MAX, 0.0)),
                range(&mut panel.curves.iter().flat_map(|curve| &curve.y), (0.0, 0.0)),
            );
            let mut chart = ChartBuilder::on(&area)
                .caption(&panel.title, (FONT, 17))
                .margin(15)
                .x_label_area_size(40)
                .y_label_area_size(60)
                .build_cartesian_2d(x, y)?;
            let plain = |value: &f64| ((value * 1e3).round() / 1e3).to_string();
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(&panel.x_label)
                .y_desc(&panel.y_label)
                .x_label_formatter(&plain)
                .y_label_formatter(&plain);
            mesh.label_style((FONT, 14)).max_light_lines(0).bold_line_style(BLACK.mix(0.08)).draw()?;
            // Each curve is thinner than the last, so that those which coincide all show.
            for ((curve, colour), width) in
                panel.curves.iter().zip(COLOURS).zip((0..panel.curves.len() as u32).rev())
            {
                let line = LineSeries::new(
                    panel.x.iter().copied().zip(curve.y.iter().copied()),
                    colour.stroke_width(1 + width * 3 / 2),
                );
                chart
                    .draw_series(line)?
                    .label(&curve.name)
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2)));
            }
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::UpperLeft)
                .label_font((FONT, 14))
                .background_style(WHITE.mix(0.8))
                .draw()?;
        }
        Ok(())
    })
}

/// A row for each clip, with a bar for each time that it is read. Rows of one colour share their disk's rounds.
pub fn timetable(plan: &Plan, path: &Path) -> Result<()> {
    /// Bars in one row. A clip that starts more often is drawn as one.
    const MOST_BARS: f64 = 200.0;
    const LONGEST_NAME: usize = 36;
    let lane =
        |clip: &reelfs::report::Scheduled| clip.group * plan.rotation + clip.start_round % plan.rotation;
    let mut clips = Vec::from_iter(&plan.scheduled);
    clips.sort_by_key(|clip| (lane(clip), clip.period_rounds, clip.start_round));
    let end = 2.0 * clips.iter().map(|clip| clip.period_seconds).fold(1.0, f64::max);
    let (unit, seconds) = if end >= 600.0 { ("minutes", 60.0) } else { ("seconds", 1.0) };
    let title = format!("{} clips, {} layout, {} scheduled", clips.len(), plan.layout, plan.bandwidth);
    save(path, (1200, 120 + 16 * clips.len() as u32), &title, |canvas| {
        let rows = clips.len().max(1) as f64;
        let mut chart = ChartBuilder::on(canvas)
            .margin(15)
            .margin_left(330)
            .x_label_area_size(40)
            .build_cartesian_2d(0.0..end / seconds, rows..0.0)?;
        chart
            .configure_mesh()
            .disable_y_mesh()
            .max_light_lines(0)
            .label_style((FONT, 14))
            .x_desc(unit)
            .draw()?;
        for (row, clip) in (0..).map(f64::from).zip(&clips) {
            let (is_dense, length) =
                (end / clip.period_seconds > MOST_BARS, clip.columns as f64 * plan.round_seconds);
            let starts = (-1..)
                .map(|turn| clip.start_seconds + f64::from(turn) * clip.period_seconds)
                .take_while(|start| *start < end);
            let bars = if is_dense {
                vec![(0.0, end)]
            } else {
                starts
                    .map(|start| (start.max(0.0), (start + length).min(end)))
                    .filter(|(from, to)| from < to)
                    .collect()
            };
            let corners =
                bars.into_iter().map(|(from, to)| [(from / seconds, row + 0.15), (to / seconds, row + 0.85)]);
            let colour = COLOURS[lane(clip) as usize % COLOURS.len()];
            chart.draw_series(corners.flat_map(|corners| {
                [Rectangle::new(corners, colour.filled()), Rectangle::new(corners, WHITE)]
            }))?;
            let name: String =
                clip.clip.chars().skip(clip.clip.chars().count().saturating_sub(LONGEST_NAME)).collect();
            let top = chart.backend_coord(&(0.0, row + 0.15)).1 - canvas.get_base_pixel().1;
            canvas.draw(&Text::new(format!("lane {}: {name}", lane(clip)), (10, top), (FONT, 14)))?;
        }
        Ok(())
    })
}

/// For each scheduler, a row for each drive of a jukebox.
pub fn gantt(charts: &[(String, Vec<Activity>)], path: &Path) -> Result<()> {
    const MINUTES: f64 = 60.0;
    save(
        path,
        (1200, 50 + 190 * charts.len() as u32),
        "Loading (orange), reading (blue) and unloading (green)",
        |canvas| {
            for ((name, activities), area) in charts.iter().zip(canvas.split_evenly((charts.len(), 1))) {
                let drives = activities.iter().map(|activity| activity.drive + 1).max().unwrap_or(1) as f64;
                let mut chart = ChartBuilder::on(&area)
                    .caption(name, (FONT, 17))
                    .margin(10)
                    .x_label_area_size(40)
                    .y_label_area_size(50)
                    .build_cartesian_2d(0.0..MINUTES, drives - 0.5..-0.5)?;
                let (mut mesh, whole) = (chart.configure_mesh(), |value: &f64| format!("{:.0}", value.abs()));
                mesh.disable_mesh()
                    .y_labels(drives as usize)
                    .x_label_formatter(&whole)
                    .y_label_formatter(&whole);
                mesh.label_style((FONT, 14)).x_desc("minutes").y_desc("drive").draw()?;
                chart.draw_series(activities.iter().map(
                    |Activity { drive, kind, from_seconds, to_seconds, .. }| {
                        let colour =
                            COLOURS[["read", "load"].iter().position(|known| known == kind).unwrap_or(2)];
                        Rectangle::new(
                            [
                                (from_seconds / 60.0, *drive as f64 - 0.35),
                                ((to_seconds / 60.0).min(MINUTES), *drive as f64 + 0.35),
                            ],
                            colour.filled(),
                        )
                    },
                ))?;
            }
            Ok(())
        },
    )
}
