//! All agents, and the indexes by which their devices are found. Lock this before an agent.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bertrace_counters::Settings;

use crate::agent::Agent;
use crate::answer::Answer;
use crate::device::Device;
use crate::problem::Problem;
use crate::rule::{DeviceRule, Scope, is_local};

/// The most addresses that are remembered, answering or not.
const MAX_AGENTS: usize = 16_384;
/// A question, or a device of a prefix, is forgotten when nobody has asked for this long.
pub const FORGET_AFTER: Duration = Duration::from_mins(75);

/// The agents that have each key.
#[derive(Debug)]
struct Index<K>(HashMap<K, Vec<SocketAddr>>);

impl<K> Default for Index<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash> Index<K> {
    fn set(&mut self, key: K, agent: SocketAddr, has_it: bool) {
        let mut agents = self.0.remove(&key).unwrap_or_default();
        agents.retain(|&other| other != agent);
        if has_it {
            agents.push(agent);
        }
        if !agents.is_empty() {
            self.0.insert(key, agents);
        }
    }

    fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> &[SocketAddr]
    where
        K: std::borrow::Borrow<Q>,
    {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }
}

#[derive(Debug, Default)]
pub struct Registry {
    /// Its `poll` is that of the devices.
    pub settings: Arc<Settings>,
    prefixes: Vec<DeviceRule>,
    pub agents: HashMap<SocketAddr, Arc<Agent>>,
    /// The named agents that have neither answered nor failed yet.
    starting: HashSet<SocketAddr>,
    named: Index<IpAddr>,
    addresses: Index<IpAddr>,
    names: Index<Vec<u8>>,
}

impl Registry {
    /// Keeps the agents that are to be asked as before, ends the others, and adds the named ones.
    pub fn set_rules(&mut self, rules: Vec<DeviceRule>) {
        let mut named = HashMap::new();
        self.prefixes.clear();
        for rule in rules {
            match rule.scope {
                Scope::Agent(address) => drop(named.insert(address, rule)),
                Scope::Prefix { .. } => self.prefixes.push(rule),
            }
        }
        let has_changed = |agent: &&Arc<Agent>| {
            let by_prefix = || Some(DeviceRule::find(&self.prefixes, agent.address.ip())?.0);
            named.get(&agent.address).or_else(by_prefix) != Some(&agent.rule)
        };
        let changed: Vec<_> = self.agents.values().filter(has_changed).cloned().collect();
        for agent in changed {
            self.remove(&agent);
        }
        for (address, rule) in named {
            if let Entry::Vacant(place) = self.agents.entry(address) {
                place.insert(Arc::new(Agent::new(address, rule)));
                self.named.set(address.ip(), address, true);
                self.starting.insert(address);
            }
        }
    }

    pub fn remove(&mut self, agent: &Agent) {
        self.drop_device(agent);
        self.named.set(agent.address.ip(), agent.address, false);
        self.agents.remove(&agent.address);
        agent.stop();
    }

    /// Whether `agent` has not been removed, or replaced by another at its address.
    fn has(&self, agent: &Agent) -> bool {
        self.agents.get(&agent.address).is_some_and(|own| std::ptr::eq(&raw const **own, agent))
    }

    /// Forgets what `agent` has said.
    pub fn drop_device(&mut self, agent: &Agent) {
        if !self.has(agent) {
            return;
        }
        self.starting.remove(&agent.address);
        let mut state = agent.state.lock();
        state.readings.0.clear();
        if let Some(device) = state.device.take() {
            self.index(&device, false);
        }
    }

    /// Takes an inventory of `agent`, and says whether that is to go on reading. It is not if another
    /// agent has the same device.
    pub fn set_device(&mut self, agent: &Agent, device: &Arc<Device>) -> bool {
        if !self.has(agent) {
            return false;
        }
        self.starting.remove(&agent.address);
        let earlier = agent.state.lock().device.clone();
        if let Some(earlier) = &earlier {
            self.index(earlier, false);
        } else if let Some(twin) = self.twin_of(device) {
            let mut state = agent.state.lock();
            state.same_as = Some(twin);
            state.problem = None;
            return false;
        }
        self.index(device, true);
        let mut state = agent.state.lock();
        state.set_device(device);
        state.problem = None;
        true
    }

    fn twin_of(&self, device: &Device) -> Option<SocketAddr> {
        let is_twin = |address: &SocketAddr| {
            let known =
                self.agents.get(address).and_then(|agent| agent.state.lock().device.clone());
            known.is_some_and(|known| known.is_same_as(device))
        };
        self.names.get(&device.name.to_ascii_lowercase()).iter().copied().find(is_twin)
    }

    fn index(&mut self, device: &Device, is_known: bool) {
        for address in device.addresses.iter().map(|own| own.network.addr()) {
            if !is_local(address) {
                self.addresses.set(address, device.agent, is_known);
            }
        }
        self.names.set(device.name.to_ascii_lowercase(), device.agent, is_known);
    }

    /// The device of an agent. Asking keeps the agent from being forgotten.
    pub fn by_agent(&self, address: SocketAddr) -> Answer<Arc<Device>> {
        let Some(agent) = self.agents.get(&address) else { return Answer::NotConfigured };
        let mut state = agent.state.lock();
        state.last_asked = Instant::now();
        match (state.device.clone(), state.same_as, state.problem) {
            (Some(device), ..) => Answer::Known(device),
            (None, Some(twin), _) => {
                drop(state);
                let twin = self.agents.get(&twin).and_then(|twin| twin.device());
                twin.map_or(Answer::Asking, Answer::Known)
            }
            (None, None, Some(problem)) => Answer::Failed(problem),
            (None, None, None) => Answer::Asking,
        }
    }

    /// The device with this address. It is `None` if an agent must be [added](Self::add) for it.
    pub fn by_address(&self, address: IpAddr) -> Option<Answer<Arc<Device>>> {
        let named = match self.named.get(&address) {
            [] => None,
            &[agent] => Some(self.by_agent(agent)),
            _ => Some(Answer::Failed(Problem::SharedAddress)),
        };
        match (named, self.addresses.get(&address)) {
            (Some(Answer::Known(device)), _) => Some(Answer::Known(device)),
            (_, &[owner]) => Some(self.by_agent(owner)),
            (_, [_, _, ..]) => Some(Answer::Failed(Problem::SharedAddress)),
            (Some(answer), []) => Some(answer),
            (None, []) => match DeviceRule::find(&self.prefixes, address) {
                Some((_, agent)) => self.agents.contains_key(&agent).then(|| self.by_agent(agent)),
                // It may turn out to be an address of a named device.
                None if !self.starting.is_empty() => Some(Answer::Asking),
                None => Some(Answer::NotConfigured),
            },
        }
    }

    /// Adds the agent that a prefix allows for `address`.
    pub fn add(&mut self, address: IpAddr) -> Answer<Arc<Device>> {
        let Some((rule, address)) = DeviceRule::find(&self.prefixes, address) else {
            return Answer::NotConfigured;
        };
        if self.agents.len() >= MAX_AGENTS {
            return Answer::Failed(Problem::TooMany);
        }
        self.agents.entry(address).or_insert_with(|| Arc::new(Agent::new(address, rule.clone())));
        self.by_agent(address)
    }

    /// Whether a known device has this address on a port.
    pub fn has_owner(&self, address: IpAddr) -> bool {
        !self.addresses.get(&address).is_empty()
    }
}
