//! Aligned columns and wrapped sentences.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Reports fit this many columns, so that they can be pasted into a ticket.
pub const WIDTH: usize = 80;

/// A cell without a value. It is never a zero.
pub const NONE: &str = "-";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Align {
    Left,
    Right,
}

/// Lays out `rows`, each as long as `columns`. A column is left out if all its cells are empty.
pub fn layout(columns: &[(&str, Align)], rows: &[Vec<String>]) -> Vec<String> {
    let titles = columns.iter().map(|(title, _)| (*title).to_owned()).collect();
    let mut lines = vec![String::new(); rows.len() + 1];
    for (index, (_, align)) in columns.iter().enumerate() {
        if rows.iter().all(|row| row[index].is_empty()) {
            continue;
        }
        let cells = || [&titles].into_iter().chain(rows).map(|row: &Vec<String>| &row[index]);
        let width = cells().map(|cell| cell.width()).max().unwrap_or(0);
        for (line, cell) in lines.iter_mut().zip(cells()) {
            let gap = " ".repeat(width - cell.width());
            *line += &if *align == Align::Left {
                format!("{cell}{gap}  ")
            } else {
                format!("{gap}{cell}  ")
            };
        }
    }
    lines.iter().map(|line| line.trim_end().to_owned()).collect()
}

/// `text` as lines of at most `width` columns. The first is indented by `indent`, the later by 2 more.
pub fn wrap(text: &str, indent: usize, width: usize) -> Vec<String> {
    let (mut lines, mut line, mut is_fresh) = (Vec::new(), " ".repeat(indent), true);
    let mut next_line =
        |line: &mut String| lines.push(std::mem::replace(line, " ".repeat(indent + 2)));
    for word in text.split(' ') {
        if !is_fresh && line.width() + 1 + word.width() > width {
            next_line(&mut line);
        } else if !is_fresh {
            line.push(' ');
        }
        // A word that is longer than a line is broken anywhere.
        for character in word.chars() {
            if line.width() + character.width().unwrap_or(0) > width.max(indent + 4) {
                next_line(&mut line);
            }
            line.push(character);
        }
        is_fresh = false;
    }
    next_line(&mut line);
    lines
}

/// A share as a percentage. One that is not zero never rounds to zero.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        percent if percent > 0.0 && percent < 0.1 => "<0.1%".into(),
        percent if percent > 0.0 && percent < 9.95 => format!("{percent:.1}%"),
        percent => format!("{percent:.0}%"),
    }
}
