//! A trace's report as one page that needs no other file, and runs no script.

mod chart;

use bertrace_probe::Report;
use bertrace_probe::report::Direction;

use super::link::{Link, Mark, way};
use super::words::{self, Paragraph, Tone};
use super::{rows, text};
use crate::history::History;

const ARROW: &str = r#"<svg width="104" height="16" aria-hidden="true"><line x1="4" y1="8" x2="98" y2="8"/><path d="M91 3l8 5-8 5"/></svg>"#;

/// Whatever is not a literal of this module goes through this.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

fn class(tone: Tone) -> &'static str {
    match tone {
        Tone::Plain => "plain",
        Tone::Good => "good",
        Tone::Doubtful => "doubtful",
        Tone::Bad => "bad",
    }
}

/// `started` is the time of day at which the trace began.
pub fn render(report: &Report, history: &History, started: &str) -> String {
    let statements =
        |paragraphs: Vec<Paragraph>| paragraphs.iter().map(statement).collect::<String>();
    let paths: String = (0..report.paths.len()).map(|index| path(report, index)).collect();
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>bertrace to {}</title>
<style>
{}</style>
<h1>{}</h1>
{}{paths}{}<h2>Details</h2>
<div class="statement plain"><p>Started at {}.</p></div>
{}</html>
"#,
        report.target,
        include_str!("style.css"),
        escape(&words::heading(report)),
        statements(words::conclusion(report)),
        chart::render(report, history),
        escape(started),
        statements(words::background(report)),
    )
}

fn statement(paragraph: &Paragraph) -> String {
    let lines: Vec<_> =
        [&paragraph.text].into_iter().chain(&paragraph.details).map(|line| escape(line)).collect();
    format!(
        "<div class=\"statement {}\"><p>{}</p></div>\n",
        class(paragraph.tone),
        lines.join("</p><p>")
    )
}

fn path(report: &Report, index: usize) -> String {
    let mut html = format!(
        "<h2>{}</h2>\n",
        escape(&words::path_title(report, index).unwrap_or_else(|| "Path".into()))
    );
    for direction in Direction::BOTH {
        html += &format!("<h3>{direction}</h3>\n<div class=\"way\">\n");
        html.extend(way(report, index, direction).map(|link| step(&link)));
        html += "</div>\n";
    }
    let titles = rows::titles(report);
    html += &format!(
        "<table>\n<tr><th>Hop</th><th class=\"name\">Link</th><th>{}</th><th></th></tr>\n",
        titles.join("</th><th>")
    );
    for link in Direction::BOTH.into_iter().flat_map(|direction| way(report, index, direction)) {
        let figures: Vec<_> =
            rows::figures(&link, &titles).iter().map(|figure| escape(figure)).collect();
        html += &format!(
            "<tr class=\"{}\"><td>{} {}</td><td class=\"name\">{}</td><td>{}</td><td>{}</td></tr>\n",
            class(text::tone(link.mark())),
            link.direction,
            link.hop,
            escape(&link.ends().join(" → ")),
            figures.join("</td><td>"),
            link.mark().text()
        );
    }
    html + "</table>\n"
}

/// A link's arrow, and the node that it points at.
fn step(link: &Link) -> String {
    let node = |position| format!("<div class=\"node\">{}</div>", escape(&link.node(position)));
    let (mark, ber) = (link.mark(), rows::figures(link, &["BER"]).concat());
    let tone =
        if mark == Mark::None && link.hop().is_measured() { Tone::Good } else { text::tone(mark) };
    format!(
        "{}<div class=\"step\"><div class=\"link {}\" title=\"{}\">{}{ARROW}{}&nbsp;</div>{}</div>\n",
        if link.hop == 1 { node(0) } else { String::new() },
        class(tone),
        escape(&link.ends().join(" → ")),
        escape(&ber),
        mark.text(),
        node(link.hop)
    )
}
