//! BER over time, as SVG with a logarithmic axis.

use std::collections::BTreeSet;

use bertrace_probe::Report;

use super::escape;
use crate::history::{History, Point};
use crate::view::link::links;

/// The plot's left, right, top and bottom edge.
const EDGES: [f64; 4] = [52.0, 940.0, 12.0, 212.0];
/// For the links with errors. They differ in lightness too.
const COLOURS: [&str; 6] = ["#e5484d", "#3e63dd", "#f5a524", "#8e4ec6", "#12a594", "#a18072"];

pub fn render(report: &Report, history: &History) -> String {
    let mut seen = BTreeSet::new();
    let charted =
        links(report).filter(|link| !link.hop().is_unbounded() && seen.insert(link.key()));
    let series: Vec<_> = charted.map(|link| (link, history.of(&link))).collect();
    let decades = || {
        series
            .iter()
            .flat_map(|(_, points)| points.iter().flatten())
            .filter(|ber| ber.value > 0.0)
            .map(|ber| ber.value.log10())
    };
    let Some((low, high)) = decades().reduce(f64::min).zip(decades().reduce(f64::max)) else {
        return String::new();
    };
    let ([left, right, top, bottom], low, high) = (EDGES, low.floor(), high.floor() + 1.0);
    let x = |index: usize| left + (right - left) * index as f64 / (history.len.max(2) - 1) as f64;
    let y = |decade: f64| bottom - (bottom - top) * (decade.max(low) - low) / (high - low);

    let mut svg = String::new();
    for decade in low as i32..=high as i32 {
        let y = y(decade.into());
        svg += &format!(
            "<line class=\"grid\" x1=\"{left}\" x2=\"{right}\" y1=\"{y:.1}\" y2=\"{y:.1}\"/><text x=\"4\" y=\"{:.1}\">1e{decade}</text>\n",
            y + 4.0
        );
    }
    for index in (0..history.len).step_by(history.len.div_ceil(8).max(1)) {
        svg += &format!(
            "<text x=\"{:.1}\" y=\"232\" text-anchor=\"middle\">{} s</text>\n",
            x(index),
            (history.step * index as u32).as_secs_f64()
        );
    }
    // Each run of points of one kind is a line; a dot of no length shows a run of one.
    let line = |points: &[Point], bound: bool| {
        let at = |index: usize| {
            points
                .get(index)?
                .filter(|ber| ber.bound == bound)
                .map(|ber| format!("{:.1} {:.1}", x(index), y(ber.value.log10())))
        };
        let piece = |index: usize| {
            Some(format!(
                "{}{}h0",
                if at(index.wrapping_sub(1)).is_some() { 'L' } else { 'M' },
                at(index)?
            ))
        };
        (0..points.len()).filter_map(piece).collect::<String>()
    };
    let (mut legend, mut colours) = (String::new(), COLOURS.into_iter().cycle());
    for (link, points) in &series {
        let (errors, name) = (line(points, false), escape(&link.ends().join(" → ")));
        let colour = if errors.is_empty() { None } else { colours.next() };
        legend.extend(
            colour
                .map(|colour| format!("<li><span style=\"color:{colour}\">━━</span> {name}</li>")),
        );
        let (colour, bounds) = (colour.unwrap_or("var(--faint)"), line(points, true));
        svg += &format!(
            "<g style=\"color:{colour}\"><title>{name}</title><path class=\"bound\" d=\"{bounds}\"/><path d=\"{errors}\"/></g>\n"
        );
    }
    format!(
        "<h2>BER over time</h2>\n<svg class=\"chart\" viewBox=\"0 0 960 240\" role=\"img\" aria-label=\"BER over time\">\n{svg}</svg>\n\
         <ul class=\"legend\">{legend}<li>╌╌ no error was seen; the line is the 95 % upper bound</li></ul>\n"
    )
}
