//! The questions that can be asked about devices.

use std::ffi::{OsStr, OsString};
use std::hash::Hash;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bertrace_counters::{Missing, Settings};
use crossbeam::channel::{Sender, bounded};
use parking_lot::RwLock;

use crate::agent::{Kind, Published};
use crate::answer::Answer;
use crate::device::{Device, NextHop};
use crate::port::LONGEST_CACHE;
use crate::port_reading::PortReading;
use crate::problem::Problem;
use crate::registry::Registry;
use crate::rule::DeviceRule;
use crate::supervisor;

/// No device is polled more often, or more seldom.
const POLL: std::ops::Range<Duration> = Duration::from_millis(100)..Duration::from_hours(1);

/// The devices that some rules allow to be read. No method waits, or sends anything.
///
/// Each device is read by a thread of its own, in the network namespace of the thread that has
/// called [`Devices::start`]. What has been asked for is kept fresh until nobody has asked for 75
/// minutes. The threads end when the last clone is dropped.
#[derive(Clone)]
pub struct Devices {
    registry: Arc<RwLock<Registry>>,
    news: Sender<()>,
    poll: Duration,
}

impl std::fmt::Debug for Devices {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Devices").field("poll", &self.poll).finish_non_exhaustive()
    }
}

impl Devices {
    /// Starts to read the agents that `rules` name. Wanted ports are read every `poll`, and judged
    /// by the windows and thresholds of `counters`.
    pub fn start(rules: Vec<DeviceRule>, counters: Settings, poll: Duration) -> io::Result<Self> {
        let (news, for_supervisor) = bounded(1);
        let devices =
            Self { registry: Arc::default(), news, poll: poll.clamp(POLL.start, POLL.end) };
        devices.reconfigure(rules, counters);
        let registry = Arc::clone(&devices.registry);
        std::thread::Builder::new()
            .name("devices".into())
            .spawn(move || supervisor::run(&registry, &for_supervisor))?;
        Ok(devices)
    }

    /// Takes other rules and thresholds. A device whose rule is the same keeps all that is known.
    pub fn reconfigure(&self, rules: Vec<DeviceRule>, mut counters: Settings) {
        counters.poll = self.poll;
        counters.window = counters.window.max(self.poll);
        counters.max_window = counters.max_window.max(counters.window);
        let mut registry = self.registry.write();
        registry.settings = Arc::new(counters);
        registry.set_rules(rules);
        self.wake_supervisor();
    }

    fn wake_supervisor(&self) {
        // If the channel is full, it is being woken already.
        let _ = self.news.try_send(());
    }

    /// The device that has this address, for its agent or on a port. If none is known to, and a
    /// prefix allows it, the address is asked.
    pub fn by_address(&self, address: IpAddr) -> Answer<Arc<Device>> {
        let address = address.to_canonical();
        if let Some(answer) = self.registry.read().by_address(address) {
            return answer;
        }
        let answer = self.registry.write().add(address);
        self.wake_supervisor();
        answer
    }

    /// The device of an agent that a rule names.
    pub fn by_agent(&self, agent: SocketAddr) -> Answer<Arc<Device>> {
        self.registry.read().by_agent(agent)
    }

    /// All known devices, by their agents' addresses. One that has stopped answering stays known.
    pub fn known(&self) -> Vec<Arc<Device>> {
        let registry = self.registry.read();
        let devices =
            registry.agents.values().filter_map(|agent| agent.state.lock().device.clone());
        let mut devices: Vec<_> = devices.collect();
        devices.sort_by_key(|device| device.agent);
        devices
    }

    /// The errors on a port. It is [`Answer::Asking`] until there is a first rate, or a reason for
    /// none, which takes at most 16 seconds. A LAG has its worst member's reading.
    pub fn reading(&self, device: &Device, if_index: u32) -> Answer<Arc<PortReading>> {
        match self.published(device, if_index) {
            Answer::Known(Published { has_settled: false, .. }) => Answer::Asking,
            answer => answer.map(|published| published.port),
        }
    }

    /// Like [`Devices::reading`], but known from the first read on, when it has only the port's
    /// state, totals and light.
    pub fn early_reading(&self, device: &Device, if_index: u32) -> Answer<Arc<PortReading>> {
        self.published(device, if_index).map(|published| published.port)
    }

    fn published(&self, device: &Device, if_index: u32) -> Answer<Published> {
        let registry = self.registry.read();
        let Some(agent) = registry.agents.get(&device.agent) else { return Answer::NotConfigured };
        let mut state = agent.state.lock();
        let Some(current) = &state.device else {
            return state.problem.map_or(Answer::Asking, Answer::Failed);
        };
        // The caller may hold an inventory from before the ports were renumbered.
        let Some(if_index) = current.renumbered(device, if_index) else {
            return Answer::Failed(Problem::NoSuchPort);
        };
        let answer = agent.ask(&mut state, |state| &mut state.readings, if_index);
        let is_overdue = state.last_asked > state.published + 2 * self.poll + LONGEST_CACHE;
        if is_overdue {
            answer.map(|old| Published { port: Arc::new(stale(&old.port)), ..old })
        } else {
            answer
        }
    }

    /// Where a router sends packets for `destination`. It is empty if it shows no route.
    pub fn next_hops(&self, device: &Device, destination: IpAddr) -> Answer<Vec<NextHop>> {
        self.look_up(device, |state| &mut state.routes, destination.to_canonical())
    }

    /// The MAC address that a device's ARP or ND table has for `address`.
    pub fn mac_of(&self, device: &Device, address: IpAddr) -> Answer<Option<[u8; 6]>> {
        self.look_up(device, |state| &mut state.macs, address.to_canonical())
    }

    /// The ifIndex of each port on which a switch has learnt `mac`, in any VLAN.
    pub fn ports_of_mac(&self, device: &Device, mac: [u8; 6]) -> Answer<Vec<u32>> {
        self.look_up(device, |state| &mut state.learnt, mac)
    }

    fn look_up<K: Eq + Hash + Copy, V: Clone>(
        &self,
        device: &Device,
        kind: Kind<K, V>,
        key: K,
    ) -> Answer<V> {
        let registry = self.registry.read();
        let Some(agent) = registry.agents.get(&device.agent) else { return Answer::NotConfigured };
        agent.ask(&mut agent.state.lock(), kind, key)
    }

    /// Forgets the errors, alarms and history of the watched ports that `is_meant` picks, as after a
    /// repair, and returns their names. A name is the device's and the port's, as in `sw1:Ethernet7`.
    pub fn clear(&self, is_meant: impl Fn(&OsStr) -> bool) -> Vec<OsString> {
        let agents: Vec<_> = self.registry.read().agents.values().cloned().collect();
        let mut names: Vec<_> = agents.iter().flat_map(|agent| agent.clear(&is_meant)).collect();
        names.sort();
        names
    }

    /// Whether nothing that has been asked for is still [`Answer::Asking`].
    pub fn is_settled(&self) -> bool {
        self.registry.read().agents.values().all(|agent| agent.state.lock().is_settled())
    }

    /// The agents that cannot be read now, by address. An address from a prefix is left out if its
    /// device is read at another.
    pub fn problems(&self) -> Vec<(SocketAddr, Problem)> {
        let registry = self.registry.read();
        let mut problems = Vec::new();
        for (&address, agent) in &registry.agents {
            let state = agent.state.lock();
            let is_spare =
                !agent.is_named() && state.device.is_none() && registry.has_owner(address.ip());
            if let Some(problem) = state.problem.filter(|_| !is_spare) {
                problems.push((address, problem));
            }
        }
        problems.sort_by_key(|&(address, _)| address);
        problems
    }
}

/// A reading whose device has kept its thread busy for too long.
fn stale(port: &PortReading) -> PortReading {
    let mut port = port.clone();
    port.reading.delivered = Err(Missing::Stale);
    port.reading.pre_fec = Err(Missing::Stale);
    port.reading.crc_drops = None;
    port.reading.utilisation = [None; 2];
    port
}
