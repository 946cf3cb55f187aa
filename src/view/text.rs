//! A trace's report as plain text that can be pasted into a ticket.

use std::io::IsTerminal;

use bertrace_probe::Report;
use bertrace_probe::report::Direction;
use unicode_width::UnicodeWidthStr;

use super::link::{Link, Mark, way};
use super::table::{Align, WIDTH, layout, wrap};
use super::words::{self, Tone};
use super::{allows_colour, rows};

#[derive(Debug, Clone, Copy)]
pub struct Style {
    /// Whether a table may be wider than 80 columns.
    is_wide: bool,
    has_colour: bool,
}

impl Style {
    pub const PLAIN: Self = Self { is_wide: false, has_colour: false };

    pub fn for_stdout(is_wide: bool) -> Self {
        Self { is_wide, has_colour: std::io::stdout().is_terminal() && allows_colour() }
    }

    fn paint(self, tone: Tone, line: String) -> String {
        match tone {
            Tone::Good if self.has_colour => format!("\x1b[32m{line}\x1b[0m"),
            Tone::Doubtful if self.has_colour => format!("\x1b[33m{line}\x1b[0m"),
            Tone::Bad if self.has_colour => format!("\x1b[1;31m{line}\x1b[0m"),
            _ => line,
        }
    }
}

/// How much of a link's name stands in its row. Names are never cut.
#[derive(Debug, Clone, Copy)]
enum Naming {
    BothEnds,
    ReceivingEnd,
    /// The name has a line of its own, above the figures.
    Above,
}

pub fn tone(mark: Mark) -> Tone {
    match mark {
        Mark::None => Tone::Plain,
        Mark::Bad => Tone::Bad,
        Mark::Congested | Mark::Doubtful => Tone::Doubtful,
    }
}

pub fn render(report: &Report, style: Style) -> String {
    let mut lines = wrap(&words::heading(report), 0, WIDTH);
    for path in 0..report.paths.len() {
        lines.push(String::new());
        lines.extend(words::path_title(report, path));
        let fits = |table: &Vec<(Tone, String)>| {
            style.is_wide || table.iter().all(|(_, line)| line.width() <= WIDTH)
        };
        let mut tables = [Naming::BothEnds, Naming::ReceivingEnd]
            .into_iter()
            .map(|naming| table(report, path, naming));
        let table = tables.find(fits).unwrap_or_else(|| table(report, path, Naming::Above));
        lines.extend(table.into_iter().map(|(tone, line)| style.paint(tone, line)));
    }
    for paragraphs in [words::background(report), words::conclusion(report)] {
        lines.extend((!paragraphs.is_empty()).then(String::new));
        for paragraph in paragraphs {
            lines.extend(
                wrap(&paragraph.text, 0, WIDTH)
                    .into_iter()
                    .map(|line| style.paint(paragraph.tone, line)),
            );
            lines.extend(paragraph.details.iter().flat_map(|detail| wrap(detail, 2, WIDTH)));
        }
    }
    lines.join("\n") + "\n"
}

fn table(report: &Report, path: usize, naming: Naming) -> Vec<(Tone, String)> {
    let titles = rows::titles(report);
    let figures = titles.iter().map(|&title| (title, Align::Right));
    let columns: Vec<_> = [("Hop", Align::Right), ("Link", Align::Left)]
        .into_iter()
        .chain(figures)
        .chain([("", Align::Left)])
        .collect();
    let row = |link: &Link| {
        let ([from, to], hop) = (link.ends(), link.hop.to_string());
        let start = match naming {
            Naming::BothEnds => [hop, format!("{from} -> {to}")],
            Naming::ReceivingEnd => [hop, format!("-> {to}")],
            Naming::Above => [" ".into(), " ".into()],
        };
        start
            .into_iter()
            .chain(rows::figures(link, &titles))
            .chain([link.mark().text().into()])
            .collect()
    };
    let links: Vec<_> =
        Direction::BOTH.into_iter().flat_map(|direction| way(report, path, direction)).collect();
    let mut rows = layout(&columns, &links.iter().map(row).collect::<Vec<_>>()).into_iter();
    let mut lines: Vec<_> = rows.next().map(|titles| (Tone::Plain, titles)).into_iter().collect();
    for (link, row) in links.iter().zip(rows) {
        let (tone, title) = (
            tone(link.mark()),
            if link.direction == Direction::Forward { "Forward" } else { "Reverse" },
        );
        if link.hop == 1 {
            let title = if matches!(naming, Naming::ReceivingEnd) {
                format!("{title}, from {}", link.node(0))
            } else {
                title.into()
            };
            lines.push((Tone::Plain, title));
        }
        if matches!(naming, Naming::Above) {
            let mut name = wrap(&link.ends().join(" -> "), 5, WIDTH);
            name[0].replace_range(..3, &format!("{:3}", link.hop));
            lines.extend(name.into_iter().map(|line| (tone, line)));
        }
        lines.push((tone, row));
    }
    lines
}
