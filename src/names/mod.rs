//! Names for nodes and interfaces, from a file and from the DNS. They are made printable here, where
//! they come in.

mod dns;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use bertrace_counters::text::printable;
use bertrace_probe::Report;
use bertrace_probe::report::Hop;
use bertrace_transit::default_interface_id;
use dns::Resolver;
use serde::Deserialize;

use crate::config::Config;

/// As long as a name in the DNS can be.
pub const MAX_NAME_LEN: usize = 255;

/// A `[[node]]` of a file.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeNames {
    name: String,
    id: Option<u32>,
    #[serde(default)]
    addresses: Vec<IpAddr>,
    /// By interface ID.
    #[serde(default)]
    interfaces: BTreeMap<u16, String>,
    /// Those that have the ID which their name gives.
    #[serde(default, rename = "interface-names")]
    interface_names: Vec<String>,
}

impl NodeNames {
    fn interface(&self, id: u16) -> Option<String> {
        let mut names = self.interface_names.iter().map(|name| name.trim());
        let name = self.interfaces.get(&id).map(|name| name.trim());
        name.or_else(|| names.find(|name| default_interface_id(name.as_ref()) == id)).map(printable)
    }
}

/// Checks that each node can be found, and that no two are found alike. An error has the node's index.
pub fn check(nodes: &[NodeNames]) -> Result<(), (usize, String)> {
    let (mut ids, mut addresses) = (HashSet::new(), HashSet::new());
    for (index, node) in nodes.iter().enumerate() {
        let NodeNames { name, id, addresses: own, interfaces, interface_names } = node;
        let is_name = |name: &String| (1..=MAX_NAME_LEN).contains(&name.trim().len());
        let problem = if !(is_name(name) && interfaces.values().chain(interface_names).all(is_name))
        {
            format!("[[node]] {name:?}: a name must have from 1 to {MAX_NAME_LEN} octets")
        } else if id.is_none() && own.is_empty() {
            format!("[[node]] {name:?} needs an id or addresses")
        } else if id.is_some_and(|id| id > 0xFF_FFFE) {
            format!("[[node]] {name:?}: an id is at most 16777214")
        } else if id.is_some_and(|id| !ids.insert(id)) {
            format!("[[node]] {name:?} has the id of an earlier one")
        } else if let Some(address) = own.iter().find(|&address| !addresses.insert(address)) {
            format!("[[node]] {name:?}: {address} is listed twice")
        } else {
            continue;
        };
        return Err((index, problem));
    }
    Ok(())
}

/// The `[[node]]` tables of the file at `path`, or else of `config`.
pub fn nodes(path: Option<&Path>, config: &Config) -> Result<Vec<NodeNames>> {
    path.map_or_else(|| Ok(config.nodes.clone()), |path| Ok(Config::read(path)?.nodes))
}

/// The node IDs that stand twice in one direction of a path, and so tell no node from another.
fn shared_ids(report: &Report) -> BTreeSet<u32> {
    let mut shared = BTreeSet::new();
    for hops in report.paths.iter().flat_map(|path| [&path.forward, &path.reverse]) {
        let ids = hops.iter().enumerate().filter_map(|(index, hop)| Some((index, hop.node_id?)));
        let is_repeated =
            |&(index, id): &(usize, u32)| hops[..index].iter().any(|hop| hop.node_id == Some(id));
        shared.extend(ids.filter(is_repeated).map(|(_, id)| id));
    }
    shared
}

#[derive(Debug, Default)]
pub struct Names {
    nodes: Vec<NodeNames>,
    by_id: HashMap<u32, usize>,
    by_address: HashMap<IpAddr, usize>,
    resolver: Option<Resolver>,
}

impl Names {
    pub fn new(nodes: Vec<NodeNames>, use_dns: bool) -> Self {
        let mut names = Self { resolver: use_dns.then(Resolver::start), ..Self::default() };
        names.set_nodes(nodes);
        names
    }

    pub fn set_nodes(&mut self, nodes: Vec<NodeNames>) {
        let indexed = || nodes.iter().enumerate();
        self.by_id = indexed().filter_map(|(index, node)| Some((node.id?, index))).collect();
        self.by_address = indexed()
            .flat_map(|(index, node)| node.addresses.iter().map(move |&address| (address, index)))
            .collect();
        self.nodes = nodes;
    }

    /// Names the hops of `report` as far as is known now, and asks the DNS for the rest. `target` is
    /// what the user called the far end.
    pub fn apply(&self, report: &mut Report, target: Option<&str>) {
        let shared = shared_ids(report);
        for path in &mut report.paths {
            let far_end = path.forward.len();
            for hop in &mut path.forward {
                self.name(hop, target.filter(|_| hop.hop == far_end), &shared);
            }
            path.reverse.iter_mut().for_each(|hop| self.name(hop, None, &shared));
        }
        for id in shared {
            let note = format!(
                "Several hops have the node ID {id}, so they are known by their addresses alone. Unless the path passes one router twice, give each its own node-id."
            );
            if !report.notes.contains(&note) {
                report.notes.push(note);
            }
        }
    }

    /// Waits for the answers that the DNS still owes, but for no longer than `patience`.
    pub fn wait(&self, patience: Duration) {
        self.resolver.as_ref().inspect(|resolver| resolver.wait(patience));
    }

    fn name(&self, hop: &mut Hop, given: Option<&str>, shared: &BTreeSet<u32>) {
        let by_id =
            hop.node_id.filter(|id| !shared.contains(id)).and_then(|id| self.by_id.get(&id));
        let Some(node) =
            by_id.or_else(|| self.by_address.get(&hop.address?)).map(|&index| &self.nodes[index])
        else {
            hop.name = given
                .map(String::from)
                .or_else(|| self.resolver.as_ref()?.name(hop.address?))
                .map(printable);
            return;
        };
        hop.name = Some(printable(node.name.trim()));
        let interface = |id: Option<u16>| node.interface(id?);
        (hop.ingress_name, hop.egress_name) = (interface(hop.ingress_id), interface(hop.egress_id));
    }
}
