//! Prometheus metrics. A value that was not measured has no series.

pub mod daemons;
mod server;

use std::collections::HashMap;

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
pub use server::{Endpoint, Listen};

pub const MONITOR_PORT: u16 = 9862;
pub const TRANSIT_PORT: u16 = 9863;
pub const REFLECT_PORT: u16 = 9864;
pub const COLLECT_PORT: u16 = 9865;

/// A metric's name without `bertrace_`, and its help. One that ends in `_total` is a counter.
pub type Metric = (&'static str, &'static str);

#[derive(Debug)]
enum Family {
    Gauge(GaugeVec),
    Counter(CounterVec),
}

/// The answer to one scrape.
#[derive(Debug, Default)]
pub struct Page {
    registry: Registry,
    families: HashMap<&'static str, Family>,
}

impl Page {
    pub fn add(&mut self, metric: Metric, labels: &[(&str, &str)], value: impl Into<Option<f64>>) {
        if let Some(Err(error)) = value.into().map(|value| self.try_add(metric, labels, value)) {
            tracing::error!("the metric {} is broken: {error}", metric.0);
        }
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

    fn try_add(
        &mut self,
        (name, help): Metric,
        labels: &[(&str, &str)],
        value: f64,
    ) -> prometheus::Result<()> {
        let (keys, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        if !self.families.contains_key(name) {
            let options = Opts::new(name, help).namespace("bertrace");
            let family = if name.ends_with("_total") {
                Family::Counter(CounterVec::new(options, &keys)?)
            } else {
                Family::Gauge(GaugeVec::new(options, &keys)?)
            };
            self.registry.register(match &family {
                Family::Gauge(family) => Box::new(family.clone()),
                Family::Counter(family) => Box::new(family.clone()),
            })?;
            self.families.insert(name, family);
        }
        match &self.families[name] {
            Family::Gauge(family) => family.get_metric_with_label_values(&values)?.set(value),
            Family::Counter(family) => family.get_metric_with_label_values(&values)?.inc_by(value),
        }
        Ok(())
    }

    /// In the text format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
