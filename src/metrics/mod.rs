//! Prometheus metrics. A value that was not measured has no series.

pub mod daemons;
mod server;

use std::collections::BTreeMap;
use std::fmt::Write;

pub use server::{Endpoint, Listen};

pub const MONITOR_PORT: u16 = 9862;
pub const TRANSIT_PORT: u16 = 9863;
pub const REFLECT_PORT: u16 = 9864;
pub const COLLECT_PORT: u16 = 9865;

/// A metric's name without `bertrace_`, and its help. One that ends in `_total` is a counter.
pub type Metric = (&'static str, &'static str);

/// The answer to one scrape, in the text format. A client library would take 100 MB for the 200,000
/// series of a large monitor, and their text takes a fifth of that.
#[derive(Debug, Default)]
pub struct Page {
    /// The lines of each metric.
    families: BTreeMap<&'static str, String>,
}

impl Page {
    pub fn add(
        &mut self,
        (name, help): Metric,
        labels: &[(&str, &str)],
        value: impl Into<Option<f64>>,
    ) {
        let Some(value) = value.into().filter(|value| value.is_finite()) else { return };
        let text = self.families.entry(name).or_insert_with(|| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            format!("# HELP bertrace_{name} {help}\n# TYPE bertrace_{name} {kind}\n")
        });
        text.extend(["bertrace_", name]);
        let mut labels = labels.to_vec();
        labels.sort_unstable();
        for (index, (key, value)) in labels.iter().enumerate() {
            text.extend([if index == 0 { "{" } else { "," }, key, "=\""]);
            for character in value.chars() {
                match character {
                    '\\' | '"' => text.extend(['\\', character]),
                    '\n' => text.push_str("\\n"),
                    _ => text.push(character),
                }
            }
            text.push_str(if index + 1 == labels.len() { "\"}" } else { "\"" });
        }
        let _ = writeln!(text, " {value}");
    }

    /// A BER with errors goes under the first metric, and a bound under the second.
    pub fn add_ber(
        &mut self,
        metrics: [Metric; 2],
        labels: &[(&str, &str)],
        ber: Option<(f64, bool)>,
    ) {
        ber.inspect(|&(value, is_bound)| self.add(metrics[usize::from(is_bound)], labels, value));
    }

    /// Its text, part by part.
    pub fn parts(&self) -> impl Iterator<Item = &str> {
        self.families.values().map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_stays_one_label_and_a_metric_one_block() {
        let mut page = Page::default();
        page.add(("b_total", "B."), &[("to", "x\"} 1\n\\"), ("from", "é")], 2.0);
        page.add(("a", "A."), &[], 2.5e-7);
        page.add(("b_total", "B."), &[("to", ""), ("from", "")], 0.0);
        page.add(("c", "Not measured."), &[], None);
        let expected = r#"# HELP bertrace_a A.
# TYPE bertrace_a gauge
bertrace_a 0.00000025
# HELP bertrace_b_total B.
# TYPE bertrace_b_total counter
bertrace_b_total{from="é",to="x\"} 1\n\\"} 2
bertrace_b_total{from="",to=""} 0
"#;
        assert_eq!(page.parts().collect::<String>(), expected);
    }
}
