//! Polls every interface of a host, and every port of the sources that a program added.

use std::collections::HashMap;
use std::ffi::OsString;
use std::time::Instant;

use bertrace_netlink::IfIndex;

use crate::debug_log::DebugLog;
use crate::port::count_ports_together;
use crate::source::{AddedSourceId, Interface, Sources};
use crate::stacking::StackingTree;
use crate::{CounterSource, Error, Pattern, PortEstimator, Reading, Settings};

/// What a port is recognised by from one poll to the next.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum PortKey {
    /// The index stays when an interface is renamed, and changes when it is made anew.
    Index(IfIndex),
    /// A host's port that has no index.
    Name(OsString),
    /// A port of an added source. It shares no history with a host's interface of the same name.
    Added(OsString),
}

#[derive(Debug)]
struct Port {
    estimator: PortEstimator,
    /// The added source that served it in the last poll.
    added_source: Option<AddedSourceId>,
    had_file: bool,
    log: DebugLog,
}

/// The result of one poll.
pub(crate) struct Poll {
    pub readings: Vec<Reading>,
    /// The interfaces that were cleared before it.
    pub cleared: Vec<OsString>,
}

/// Reads a host's counters, and keeps a [`PortEstimator`] for each interface.
#[derive(Debug)]
pub struct CounterReader {
    settings: Settings,
    sources: Sources,
    started: Instant,
    ports: HashMap<PortKey, Port>,
}

impl CounterReader {
    /// Opens the host's sources, in the network namespace of the calling thread.
    pub fn open(settings: Settings) -> Result<Self, Error> {
        settings.validate()?;
        Ok(Self {
            sources: Sources::open(&settings)?,
            settings,
            started: Instant::now(),
            ports: HashMap::new(),
        })
    }

    /// Adds the ports of `source` to every later poll. If several sources have a port of one name,
    /// the source that was added last serves it.
    pub fn add_source(&mut self, source: impl CounterSource + 'static) {
        self.sources.add(Box::new(source));
    }

    /// The settings in use.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Goes on with the settings of `next`, and with the sources that were added to `next` in place
    /// of those added here. Every port that is still listed keeps its window and its alarms.
    pub fn reconfigure(&mut self, next: Self) {
        let host_changed = !self.settings.has_same_sources_as(&next.settings);
        if host_changed {
            self.sources = next.sources;
        } else {
            self.sources.take_added_from(next.sources);
        }
        self.settings = next.settings;
        for port in self.ports.values_mut() {
            let source_changed = host_changed || port.added_source.is_some();
            port.estimator.reconfigure(&self.settings, source_changed);
        }
    }

    /// Reads all counters once, and returns a reading for each interface. It can block for as long
    /// as a driver, a file system or an added source does.
    pub fn poll(&mut self) -> Result<Vec<Reading>, Error> {
        self.clear_and_poll(&[]).map(|poll| poll.readings)
    }

    /// Like [`CounterReader::poll`], but first forgets the errors, alarms and history of the
    /// interfaces that match one of `patterns`, and of the ports under them.
    pub(crate) fn clear_and_poll(&mut self, patterns: &[Pattern]) -> Result<Poll, Error> {
        let interfaces = self.sources.list(self.started)?;
        let tree = StackingTree::new(&interfaces);
        let wanted = tree.with_lower_interfaces(|name| self.settings.wants(name));
        let to_clear =
            tree.with_lower_interfaces(|name| patterns.iter().any(|pattern| pattern.matches(name)));
        let mut cleared = Vec::new();
        let mut ports = HashMap::with_capacity(interfaces.len());
        let mut readings = Vec::with_capacity(interfaces.len());
        for ((interface, wanted), clears) in interfaces.iter().zip(wanted).zip(to_clear) {
            let key = match interface.index {
                _ if interface.added_source.is_some() => PortKey::Added(interface.name.clone()),
                Some(index) if !ports.contains_key(&PortKey::Index(index)) => PortKey::Index(index),
                _ => PortKey::Name(interface.name.clone()),
            };
            let mut port = self.take_port(&key, interface);
            if clears {
                port.estimator.clear();
                cleared.push(interface.name.clone());
            }
            let sample = self.sources.read(interface, wanted, self.started);
            if wanted {
                port.log.add_sample(&interface.name, &sample);
            }
            let module = if wanted { self.sources.module(interface) } else { None };
            let (module, why_not) = match module {
                Some(Ok(module)) => (Some(module), None),
                Some(Err(why)) => (None, Some(why)),
                None => (None, None),
            };
            let mut reading =
                port.estimator.update_with_module(self.started.elapsed(), sample, module);
            reading.optics_missing = why_not.filter(|_| reading.optics.is_none());
            if wanted {
                DebugLog::add_reading(&reading);
            }
            readings.push(Reading { wanted, ..reading });
            ports.insert(key, port);
        }
        self.ports = ports;
        count_ports_together(&mut readings);
        Ok(Poll { readings: tree.resolve(&readings), cleared })
    }

    /// Takes out what the last poll knew of a port, or starts a new one.
    fn take_port(&mut self, key: &PortKey, interface: &Interface) -> Port {
        let Some(mut port) = self.ports.remove(key) else {
            let estimator = PortEstimator::new(&self.settings, &interface.name);
            return Port {
                estimator,
                added_source: interface.added_source,
                had_file: interface.has_file,
                log: DebugLog::default(),
            };
        };
        port.estimator.rename(&self.settings, &interface.name);
        // Another source has other totals, and another clock.
        if port.added_source != interface.added_source || port.had_file != interface.has_file {
            port.had_file = interface.has_file;
            port.added_source = interface.added_source;
            port.estimator.reconfigure(&self.settings, true);
        }
        port
    }
}
