//! The live view: a row for each link with its BER's history, and the verdict so far.

use std::io::{self, IsTerminal};
use std::mem::ManuallyDrop;
use std::time::Duration;

use bertrace_probe::Report;
use bertrace_probe::report::Direction;
use crossbeam::channel::{Receiver, RecvTimeoutError, SendError, bounded};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Modifier, Style};
use ratatui::text::Line;
use ratatui::widgets::{Cell, Paragraph, Row, Table, TableState};
use ratatui::{DefaultTerminal, Frame};
use unicode_width::UnicodeWidthStr;

use super::link::{Link, way};
use super::table::wrap;
use super::words::{self, Tone};
use super::{allows_colour, has_real_terminal, rows, text};
use crate::history::{History, Point};

/// A bar for each decade from 1e-11 to 1e-4.
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// On a narrow screen the history gives way to this much of each name.
const MIN_NAME_WIDTH: usize = 20;
const MIN_HISTORY_WIDTH: usize = 8;
const KEYS: &str = "q quit   ↑ ↓ scroll   d details   history: · no errors  ▁ 1e-11 … █ 1e-4";

/// Whether there is a terminal to show it on, and to take keys from.
pub fn is_possible() -> bool {
    io::stdout().is_terminal() && io::stdin().is_terminal() && has_real_terminal()
}

/// It has the terminal until it is dropped.
pub struct Screen {
    /// Its own `drop` panics if the terminal is gone.
    terminal: ManuallyDrop<DefaultTerminal>,
    events: Receiver<Option<Event>>,
    view: View,
}

#[derive(Debug, Clone, Copy)]
struct View {
    has_colour: bool,
    /// The rows or lines that are scrolled off the top.
    scroll: usize,
    /// Whether all sentences take the table's place.
    shows_details: bool,
}

impl Screen {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            terminal: ManuallyDrop::new(ratatui::try_init()?),
            events: listen(),
            view: View { has_colour: allows_colour(), scroll: 0, shows_details: false },
        })
    }

    /// `state` is `None` until the first report.
    pub fn draw(&mut self, state: Option<(&Report, &History)>) -> io::Result<()> {
        self.terminal.draw(|frame| self.view.draw(frame, state)).map(drop)
    }

    /// Waits up to `timeout` for a key, and returns whether the user wants to go on.
    pub fn take_key(&mut self, timeout: Duration) -> bool {
        let key = match self.events.recv_timeout(timeout) {
            Ok(Some(Event::Key(key))) => key,
            other => return other != Err(RecvTimeoutError::Disconnected),
        };
        let view = &mut self.view;
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
            KeyCode::Char('q' | 'Q') | KeyCode::Esc => return false,
            KeyCode::Char('d') => (view.shows_details, view.scroll) = (!view.shows_details, 0),
            KeyCode::Up | KeyCode::Char('k') => view.scroll = view.scroll.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => view.scroll += 1,
            KeyCode::PageUp => view.scroll = view.scroll.saturating_sub(10),
            KeyCode::PageDown | KeyCode::Char(' ') => view.scroll += 10,
            KeyCode::Home => view.scroll = 0,
            _ => {}
        }
        true
    }
}

/// Reads the terminal on a thread that nobody waits for, since crossterm never returns from reading
/// a terminal that has hung up. `None` only tests that the screen is still there.
fn listen() -> Receiver<Option<Event>> {
    let (tell, events) = bounded(16);
    std::thread::spawn(move || {
        let next = || event::poll(Duration::from_millis(100))?.then(event::read).transpose();
        while let Ok(event) = next() {
            tell.send(event)?;
        }
        Ok::<_, SendError<_>>(())
    });
    events
}

impl Drop for Screen {
    fn drop(&mut self) {
        // These fail only for a terminal that is gone.
        let _ = self.terminal.show_cursor();
        let _ = ratatui::try_restore();
    }
}

impl View {
    fn style(self, tone: Tone) -> Style {
        let (colour, modifier) = match tone {
            Tone::Plain => return Style::new(),
            Tone::Good => (Color::Green, Modifier::empty()),
            Tone::Doubtful => (Color::Yellow, Modifier::empty()),
            Tone::Bad => (Color::Red, Modifier::BOLD),
        };
        let style = Style::new().add_modifier(modifier);
        if self.has_colour { style.fg(colour) } else { style }
    }

    fn lines(self, paragraphs: Vec<words::Paragraph>, width: u16) -> Vec<Line<'static>> {
        let lines = |paragraph: words::Paragraph| {
            let details = paragraph
                .details
                .iter()
                .filter(|_| self.shows_details)
                .flat_map(|detail| wrap(detail, 2, width.into()));
            let text = wrap(&paragraph.text, 0, width.into())
                .into_iter()
                .map(|line| Line::styled(line, self.style(paragraph.tone)));
            text.chain(details.map(Line::from)).collect::<Vec<_>>()
        };
        paragraphs.into_iter().flat_map(lines).collect()
    }

    fn draw(&mut self, frame: &mut Frame, state: Option<(&Report, &History)>) {
        let area = frame.area();
        let Some((report, history)) = state else {
            return frame.render_widget("Exploring the path …", area);
        };
        let verdict = if self.shows_details {
            Vec::new()
        } else {
            self.lines(words::conclusion(report), area.width)
        };
        let verdict_height = (verdict.len() as u16 + 1).min(area.height / 3);
        let [top, middle, bottom, keys] = Layout::vertical([
            Constraint::Length(2),
            Constraint::Fill(1),
            Constraint::Length(verdict_height),
            Constraint::Length(1),
        ])
        .areas(area);
        frame.render_widget(Line::styled(words::heading(report), Modifier::BOLD), top);
        frame.render_widget(Paragraph::new(verdict), bottom);
        frame.render_widget(Line::styled(KEYS, Modifier::DIM), keys);
        if self.shows_details {
            let lines = self
                .lines([words::conclusion(report), words::background(report)].concat(), area.width);
            self.scroll = self.scroll.min(lines.len().saturating_sub(middle.height.into()));
            frame.render_widget(Paragraph::new(lines).scroll((self.scroll as u16, 0)), middle);
        } else {
            self.draw_table(frame, middle, report, history);
        }
    }

    fn draw_table(&mut self, frame: &mut Frame, area: Rect, report: &Report, history: &History) {
        let titles = rows::titles(report);
        let links: Vec<_> = super::link::links(report).collect();
        let mut widths: Vec<_> = titles.iter().map(|title| title.len()).collect();
        for link in &links {
            widths
                .iter_mut()
                .zip(rows::figures(link, &titles))
                .for_each(|(width, figure)| *width = figure.len().max(*width));
        }
        // What the hop's number, the figures, the mark and the gaps leave for the name and the history.
        let room = usize::from(area.width)
            .saturating_sub(3 + widths.iter().sum::<usize>() + 4 + 2 * (titles.len() + 3));
        let longest = |name: &dyn Fn(&Link) -> String| {
            links.iter().map(|link| name(link).width()).max().unwrap_or(0)
        };
        let both_fit = longest(&|link| link.ends().join(" -> ")) + MIN_HISTORY_WIDTH <= room;
        let name = |link: &Link| {
            if both_fit { link.ends().join(" -> ") } else { format!("-> {}", link.ends()[1]) }
        };
        let name_width = longest(&name)
            .max("Path 10, reverse".len())
            .min(room.saturating_sub(MIN_HISTORY_WIDTH).max(room.min(MIN_NAME_WIDTH)));
        let history_width = room - name_width;

        let right = |text: String| Cell::from(Line::from(text).right_aligned());
        let row = |hop: String,
                   name: String,
                   figures: Vec<String>,
                   mark: &'static str,
                   history: String| {
            Row::new(
                [right(hop), name.into()]
                    .into_iter()
                    .chain(figures.into_iter().map(right))
                    .chain([mark.into(), history.into()]),
            )
        };
        let mut rows = Vec::new();
        for (path, direction) in (0..report.paths.len())
            .flat_map(|path| Direction::BOTH.map(|direction| (path, direction)))
        {
            let title = if report.paths.len() > 1 {
                format!("Path {}, {direction}", path + 1)
            } else {
                direction.to_string()
            };
            rows.push(Row::new([String::new(), title]).style(Modifier::DIM));
            rows.extend(way(report, path, direction).map(|link| {
                let (mark, bars) =
                    (link.mark(), bars(history.of(&link), history.len, history_width));
                row(
                    link.hop.to_string(),
                    name(&link),
                    rows::figures(&link, &titles),
                    mark.text(),
                    bars,
                )
                .style(self.style(text::tone(mark)))
            }));
        }
        self.scroll = self.scroll.min((rows.len() + 1).saturating_sub(area.height.into()));
        let header = row(
            "Hop".into(),
            "Link".into(),
            titles.iter().map(|&title| title.into()).collect(),
            "",
            "History".into(),
        );
        let widths = [3, name_width]
            .into_iter()
            .chain(widths)
            .chain([4, history_width])
            .map(|width| width as u16);
        let table =
            Table::new(rows, widths).header(header.style(Modifier::REVERSED)).column_spacing(2);
        frame.render_stateful_widget(table, area, &mut TableState::new().with_offset(self.scroll));
    }
}

/// The last `width` of `len` points.
fn bars(points: &[Point], len: usize, width: usize) -> String {
    let bar = |point: &Point| match point {
        None => ' ',
        Some(ber) if ber.bound => '·',
        Some(ber) => BARS[((ber.value.log10() + 11.0).round() as usize).min(BARS.len() - 1)],
    };
    points.iter().skip(len.saturating_sub(width)).map(bar).collect()
}
