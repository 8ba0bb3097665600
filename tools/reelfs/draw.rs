//! Plans and experiments as SVG.

use crate::text::moment;
use anyhow::{Context, Result};
use plotters::prelude::*;
use reelfs::report::{Activity, Deliveries, Experiment, Plan};
use reelfs::units::show_name;
use std::collections::BTreeMap;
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
            let x = range(&mut panel.x.iter(), (f64::MAX, 0.0));
            let y = range(&mut panel.curves.iter().flat_map(|curve| &curve.y), (0.0, 0.0));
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
            let is_dense = end / clip.period_seconds > MOST_BARS;
            let length = clip.columns as f64 * plan.round_seconds;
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
                let mut mesh = chart.configure_mesh();
                let whole = |value: &f64| format!("{:.0}", value.abs());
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

/// A row for each site and a colour for each clip. Bars are residencies, lines are streams, and dots are viewers.
pub fn deliveries(plan: &Deliveries, path: &Path) -> Result<()> {
    let mut counts = BTreeMap::new();
    for viewing in plan.viewings.iter() {
        *counts.entry(&viewing.clip).or_insert(0) += 1;
    }
    let mut clips = Vec::from_iter(counts.keys().copied());
    clips.sort_by_key(|clip| -counts[clip]);
    clips.truncate(COLOURS.len());
    let mut rows = BTreeMap::new();
    let on_routes = plan.transfers.iter().flat_map(|transfer| &transfer.route);
    for site in
        plan.warehouses.iter().chain(on_routes).chain(plan.viewings.iter().map(|viewing| &viewing.site))
    {
        let next = rows.len() as f64;
        rows.entry(site).or_insert(next);
    }
    let start = plan.viewings.first().map_or(plan.unix_time, |first| first.unix_time);
    let hours = |unix_time: f64| (unix_time - start) / 3600.0;
    let end =
        plan.viewings.iter().map(|viewing| hours(viewing.unix_time + viewing.seconds)).fold(0.001, f64::max);
    let short = |name: &str| show_name(String::from_iter(name.chars().take(18)).as_bytes());
    let mut title =
        format!("Cost {:.3}, against {:.3} with no caching", plan.cost, plan.cost_without_caching);
    if clips.len() < counts.len() {
        title += &format!(" (the {} most viewed of {} clips are drawn)", clips.len(), counts.len());
    }
    let height = 140 + (40 + 4 * clips.len() as u32) * rows.len() as u32;
    save(path, (1200, height), &title, |canvas| {
        let left = -end / 30.0;
        let mut chart = ChartBuilder::on(canvas)
            .margin(15)
            .margin_top(35)
            .margin_left(160)
            .x_label_area_size(40)
            .build_cartesian_2d(left..end, rows.len() as f64..0.0)?;
        let label = format!(
            "hours from {}; bars are residencies, lines streams from a ring, and dots viewers",
            moment(start)
        );
        chart.configure_mesh().disable_mesh().label_style((FONT, 14)).x_desc(label).draw()?;
        for (site, row) in &rows {
            chart.draw_series([PathElement::new([(left, *row), (end, *row)], BLACK.mix(0.15))])?;
            let top = chart.backend_coord(&(0.0, row + 0.5)).1 - canvas.get_base_pixel().1 - 7;
            canvas.draw(&Text::new(short(site), (10, top), (FONT, 14)))?;
        }
        for (lane, (clip, colour)) in clips.iter().zip(COLOURS).enumerate() {
            canvas.draw(&Text::new(
                short(clip),
                (160 + 145 * lane as i32, 10),
                (FONT, 14).into_font().color(&colour),
            ))?;
            let down = (lane + 1) as f64 / (clips.len() + 1) as f64;
            let at = |site: &String, unix_time| (hours(unix_time).max(left), rows[site] + down);
            for stay in plan.residencies.iter().filter(|stay| stay.clip == **clip) {
                let [from, last, until] =
                    [stay.from_unix_time, stay.last_start_unix_time, stay.until_unix_time]
                        .map(|time| at(&stay.site, time));
                let bars = [([from, last], 0.8), ([last, until], 0.3)];
                chart.draw_series(
                    bars.map(|(ends, shade)| PathElement::new(ends, colour.mix(shade).stroke_width(6))),
                )?;
            }
            for sent in plan.transfers.iter().filter(|sent| sent.clip == **clip) {
                let stops = Vec::from_iter(sent.route.iter().map(|site| at(site, sent.unix_time)));
                let marks = stops
                    .iter()
                    .enumerate()
                    .map(|(hop, stop)| Circle::new(*stop, if hop == 0 { 6 } else { 2 }, colour));
                chart.draw_series(marks)?;
                chart.draw_series([PathElement::new(stops, colour)])?;
            }
            let viewings = plan.viewings.iter().filter(|viewing| viewing.clip == **clip);
            chart.draw_series(
                viewings.map(|viewing| Circle::new(at(&viewing.site, viewing.unix_time), 5, colour.filled())),
            )?;
        }
        Ok(())
    })
}
