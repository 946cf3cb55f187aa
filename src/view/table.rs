//! Aligned columns and wrapped sentences.

/// Reports fit this many columns, so that they can be pasted into a ticket.
const WIDTH: usize = 80;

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
        let width = cells().map(|cell| cell.chars().count()).max().unwrap_or(0);
        for (line, cell) in lines.iter_mut().zip(cells()) {
            *line += &if *align == Align::Left {
                format!("{cell:width$}  ")
            } else {
                format!("{cell:>width$}  ")
            };
        }
    }
    lines.iter().map(|line| line.trim_end().to_owned()).collect()
}

/// `text` as lines of at most [`WIDTH`] columns, of which the later ones are indented.
pub fn wrap(text: &str) -> String {
    let mut lines = vec![String::new()];
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.is_empty() => *line += word,
            Some(line) if line.chars().count() + 1 + word.chars().count() <= WIDTH => {
                *line += &format!(" {word}")
            }
            _ => lines.push(format!("  {word}")),
        }
    }
    lines.join("\n") + "\n"
}

/// A share as a percentage. One that is not zero never rounds to zero.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        percent if percent > 0.0 && percent < 0.1 => "<0.1%".into(),
        percent if percent > 0.0 && percent < 9.95 => format!("{percent:.1}%"),
        percent => format!("{percent:.0}%"),
    }
}
