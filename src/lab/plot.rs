//! The plots of a sweep, as SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::growth::exponent;
use super::sweep::Point;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 1080;
const ROW_HEIGHT: u32 = 270;
const TITLE_HEIGHT: u32 = 40;
const LEGEND_LINE: u32 = 22;
const FONT: &str = "sans-serif";
const GRID: RGBColor = RGBColor(228, 228, 228);

/// The palette of Okabe and Ito, which readers with colour blindness can tell apart.
const COLORS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// An outcome's name, and its count and interval at a point.
type Outcome = (&'static str, fn(&Point) -> (usize, f64, f64));

const OUTCOMES: [Outcome; 3] = [
    ("right", |point| (point.right, point.right_low, point.right_high)),
    ("wrong", |point| (point.wrong, point.wrong_low, point.wrong_high)),
    ("refused", |point| (point.refused, point.refused_low, point.refused_high)),
];

type Groups<'a> = Vec<(String, Vec<&'a Point>)>;

/// Groups in order of first appearance.
fn group<'a>(points: impl IntoIterator<Item = &'a Point>, name_of: impl Fn(&Point) -> String) -> Groups<'a> {
    let mut groups: Groups = Vec::new();
    for point in points {
        let name = name_of(point);
        match groups.iter_mut().find(|(known, _)| *known == name) {
            Some((_, members)) => members.push(point),
            None => groups.push((name, vec![point])),
        }
    }
    groups
}

fn decoder_name(point: &Point) -> String {
    match point.l1.zip(point.l2) {
        Some((l1, l2)) => format!("{} (L1 = {l1}, L2 = {l2})", point.decoder),
        None => point.decoder.clone(),
    }
}

fn has_one_inner(points: &[Point]) -> bool {
    points.iter().all(|point| point.inner == points[0].inner)
}

/// A number without the noise of binary fractions.
fn short(value: f64) -> String {
    ((value * 1e6).round() / 1e6 + 0.0).to_string()
}

/// Right, wrong and refused against the damage: a row of three charts for each pattern and size.
pub fn outcomes(points: &[Point]) -> Result<String> {
    // At a single rate, crafted attacks of several sizes make one curve.
    let has_one_rate = points.iter().all(|point| point.rate == points[0].rate);
    let is_by_size = |point: &Point| has_one_rate && point.pattern.starts_with("crafted");
    let rows = group(points, |point| {
        let pattern = if is_by_size(point) { "crafted" } else { &point.pattern };
        let inner = if has_one_inner(points) { String::new() } else { format!("{}, ", point.inner) };
        format!("{inner}{pattern}, N = {}", point.length)
    });
    let legend = group(points, decoder_name);
    figure(points, "outcomes with 95% intervals", &legend, ROW_HEIGHT * rows.len() as u32, |area| {
        for ((title, members), row) in rows.iter().zip(area.split_evenly((rows.len(), 1))) {
            let axis: Axis = if is_by_size(members[0]) {
                ("errors aimed at the position", |point| point.aimed_errors)
            } else {
                ("positions corrupted (%)", |point| 100.0 * point.rate)
            };
            let curves = group(members.iter().copied(), decoder_name);
            for (outcome, panel) in OUTCOMES.into_iter().zip(row.split_evenly((1, 3))) {
                outcome_chart(&panel, title, &curves, axis, outcome)?;
            }
        }
        Ok(())
    })
}

type Axis = (&'static str, fn(&Point) -> f64);

fn outcome_chart(
    area: &Area,
    title: &str,
    curves: &Groups,
    (label, x): Axis,
    (name, outcome): Outcome,
) -> Result<()> {
    let most = curves.iter().flat_map(|(_, members)| members).map(|point| x(point)).fold(0.0, f64::max);
    let most = if most > 0.0 { most } else { 1.0 };
    let mut chart = ChartBuilder::on(area)
        .caption(format!("{name}: {title}"), (FONT, 17))
        .margin(10)
        .x_label_area_size(40)
        .y_label_area_size(46)
        .build_cartesian_2d(-0.03 * most..1.03 * most, -3.0..103.0)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .label_style((FONT, 14))
        .x_labels(7)
        .y_labels(6)
        .x_label_formatter(&|&value| short(value))
        .y_label_formatter(&|&value| short(value))
        .x_desc(label)
        .y_desc("reads (%)")
        .draw()?;
    for (index, (_, members)) in curves.iter().enumerate() {
        let color = COLORS[index % COLORS.len()];
        let bar = |point: &&Point| {
            let (low, high) = (100.0 * outcome(point).1, 100.0 * outcome(point).2);
            PathElement::new([(x(point), low), (x(point), high)], color.mix(0.55).stroke_width(3))
        };
        chart.draw_series(members.iter().map(bar))?;
        let share = |point: &&Point| (x(point), 100.0 * outcome(point).0 as f64 / point.trials as f64);
        curve(chart.plotting_area(), index, members.iter().map(share).collect())?;
    }
    Ok(())
}

/// Mean queries against N, on logarithmic axes, with the cost of reading everything for scale. Each inner
/// code has a chart.
pub fn queries(points: &[Point]) -> Result<String> {
    let (legend, charts) = (group(points, curve_name), group(points, |point| point.inner.clone()));
    let least = |value: &dyn Fn(&Point) -> f64| points.iter().map(value).fold(f64::INFINITY, f64::min);
    let lengths = least(&|point| place(point).0) / 1.5..-least(&|point| -place(point).0) * 1.5;
    let queries = least(&|point| place(point).1) / 2.0..lengths.end;
    figure(points, "queries against N (dashed: all N)", &legend, 2 * ROW_HEIGHT, |area| {
        for ((inner, members), area) in charts.iter().zip(area.split_evenly((1, charts.len()))) {
            query_chart(&area, inner, &group(members.iter().copied(), curve_name), &lengths, &queries)?;
        }
        Ok(())
    })
}

fn curve_name(point: &Point) -> String {
    format!("{}, {} {}%", decoder_name(point), point.pattern, short(100.0 * point.rate))
}

fn place(point: &Point) -> (f64, f64) {
    (point.length as f64, point.mean_queries.max(1.0))
}

fn query_chart(
    area: &Area,
    inner: &str,
    curves: &Groups,
    lengths: &Range<f64>,
    queries: &Range<f64>,
) -> Result<()> {
    let power = |value: &f64| match value.log10().round() as usize {
        exponent @ 3..=9 if (value.log10() - exponent as f64).abs() < 1e-6 => {
            format!("10{}", ["³", "⁴", "⁵", "⁶", "⁷", "⁸", "⁹"][exponent - 3])
        }
        _ => short(*value),
    };
    let mut chart = ChartBuilder::on(area)
        .caption(inner, (FONT, 18))
        .margin(10)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(lengths.clone().log_scale(), queries.clone().log_scale())?;
    chart
        .configure_mesh()
        .bold_line_style(GRID)
        .light_line_style(GRID.mix(0.4))
        .label_style((FONT, 15))
        .x_labels(8)
        .y_labels(9)
        .x_label_formatter(&power)
        .y_label_formatter(&power)
        .x_desc("N, the length of a codeword")
        .y_desc("mean queries of a read")
        .draw()?;
    let everything = [lengths.start, lengths.end].map(|length| (length, length));
    chart.draw_series(DashedLineSeries::new(everything, 6, 5, BLACK.mix(0.6).into()))?;
    for (index, (_, members)) in curves.iter().enumerate() {
        curve(chart.plotting_area(), index, members.iter().map(|point| place(point)).collect())?;
        if let Some(exponent) = exponent(members.iter().copied()) {
            let style = (FONT, 15).into_font().color(&COLORS[index % COLORS.len()]);
            let fit =
                format!("{}: exponent {:.2}", members[0].decoder, (exponent * 100.0).round() / 100.0 + 0.0);
            area.draw(&Text::new(fit, (76, 48 + 19 * index as i32), style))?;
        }
    }
    Ok(())
}

/// Markers alternate between discs and rings of two sizes, so that curves that coincide both stay visible.
fn curve<Plane: CoordTranslate<From = (f64, f64)>>(
    area: &DrawingArea<SVGBackend, Plane>,
    index: usize,
    mut places: Vec<(f64, f64)>,
) -> Result<()> {
    let color = COLORS[index % COLORS.len()];
    places.sort_by(|first, second| first.0.total_cmp(&second.0));
    area.draw(&PathElement::new(places.clone(), color.stroke_width(2)))?;
    let ring = (3 + index as u32 % 4 * 2, color.stroke_width(1));
    let (radius, style) = if index.is_multiple_of(2) { (3, color.filled()) } else { ring };
    Ok(places.into_iter().try_for_each(|place| area.draw(&Circle::new(place, radius, style)))?)
}

/// A title and a legend above whatever `body` draws.
fn figure(
    points: &[Point],
    subject: &str,
    legend: &Groups,
    height: u32,
    body: impl FnOnce(&Area) -> Result<()>,
) -> Result<String> {
    let Some(Point { inner, graph, symbol_size, trials, .. }) = points.first() else {
        anyhow::bail!("there is nothing to plot")
    };
    let inner = if has_one_inner(points) { inner } else { "Codes" };
    let title = format!("{inner} on {graph}, {symbol_size}-byte symbols, {trials} reads a point: {subject}");
    let top = TITLE_HEIGHT + LEGEND_LINE * legend.len().div_ceil(3) as u32;
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (WIDTH, top + height)).into_drawing_area();
        root.fill(&WHITE)?;
        root.draw(&Text::new(title, (20, 12), (FONT, 20)))?;
        for (index, (name, _)) in legend.iter().enumerate() {
            let (x, y) =
                (20 + index as u32 % 3 * WIDTH / 3, TITLE_HEIGHT + index as u32 / 3 * LEGEND_LINE + 10);
            let (x, y) = (x as i32, y as i32);
            root.draw(&PathElement::new(
                [(x, y), (x + 26, y)],
                COLORS[index % COLORS.len()].stroke_width(3),
            ))?;
            root.draw(&Text::new(name.as_str(), (x + 34, y - 6), (FONT, 16)))?;
        }
        body(&root.split_vertically(top).1)?;
        root.present()?;
    }
    Ok(svg)
}
