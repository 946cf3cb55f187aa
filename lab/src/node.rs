//! One host of a lab.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::namespace::Namespace;
use crate::network::{Network, disable_offloads, sysctl};
use crate::topology::{End, Topology, address};
use crate::{Context, Error, Family, Process};

const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

/// A network namespace with interfaces `eth0`, `eth1` and so on.
#[derive(Debug)]
pub struct Node {
    name: String,
    pub(crate) namespace: Namespace,
    ends: Vec<End>,
    counters_dir: PathBuf,
}

impl Node {
    /// Makes the namespace of node `node`, with its counter files under `files`.
    pub(crate) fn new(topology: &Topology, node: usize, files: &Path) -> Result<Self, Error> {
        let (name, namespace) = (topology.names[node].clone(), Namespace::new()?);
        let counters_dir = files.join(&name);
        std::fs::create_dir(&counters_dir).doing("make a directory for counters")?;
        let forwards = usize::from(topology.is_router(node));
        namespace.run(|| {
            // A kernel without ECMP lacks this. IPv6 tells flows apart by their label.
            let _ = sysctl("ipv4/fib_multipath_hash_policy", 1);
            if forwards == 0 {
                // A kernel before 5.15 lacks this, and bertrace then makes up an ID.
                let _ = sysctl("ipv6/ioam6_id", node);
            }
            // A new namespace can inherit the host's IPv4 settings.
            let fixed = [
                ("ipv4/conf/all/rp_filter", 0),
                ("ipv4/conf/default/rp_filter", 0),
                ("ipv6/conf/default/accept_dad", 0),
            ];
            let forwarding =
                [("ipv4/ip_forward", forwards), ("ipv6/conf/all/forwarding", forwards)];
            fixed.into_iter().chain(forwarding).try_for_each(|(path, value)| sysctl(path, value))
        })??;
        Ok(Self { name, namespace, ends: topology.ends(node).collect(), counters_dir })
    }

    /// Gives the interfaces, which exist by now, their addresses and routes.
    pub(crate) fn configure(
        &self,
        topology: &Topology,
        node: usize,
        with_offloads: bool,
    ) -> Result<(), Error> {
        self.namespace.run(|| {
            let mut network = Network::open()?;
            network.set_up(1)?;
            for &end in &self.ends {
                if !with_offloads {
                    disable_offloads(end.index())?;
                }
                // A kernel before 5.15 lacks this, and bertrace then makes up IDs.
                let _ = sysctl(
                    &format!("ipv6/conf/{}/ioam6_id", topology.interface(end)),
                    end.index() as usize,
                );
                network.set_up(end.index())?;
                for family in FAMILIES {
                    network.add_address(end.index(), end.address(family))?;
                }
            }
            for link in 0..topology.links.len() {
                let ways = topology.ways_to(node, link);
                for family in FAMILIES.into_iter().filter(|_| !ways.is_empty()) {
                    let gateways: Vec<_> =
                        ways.iter().map(|end| (end.index(), end.peer().address(family))).collect();
                    network.add_route(address(link, 0, family), &gateways)?;
                }
            }
            Ok(())
        })?
    }

    /// Waits for the links, whose far ends are up by now, and fixes the neighbours on them.
    pub(crate) fn meet_neighbours(&self) -> Result<(), Error> {
        self.namespace.run(|| {
            let mut network = Network::open()?;
            network.wait_until_running()?;
            let mut pairs = self.ends.iter().flat_map(|&end| FAMILIES.map(|family| (end, family)));
            pairs.try_for_each(|(end, family)| {
                network.add_neighbour(end.index(), end.peer().address(family), end.peer().mac())
            })
        })?
    }

    /// Its name in the scenario.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The address of each interface, `eth0` first.
    pub fn addresses(&self, family: Family) -> impl Iterator<Item = IpAddr> {
        self.ends.iter().map(move |end| end.address(family))
    }

    /// The address of `eth0`.
    pub fn address(&self, family: Family) -> IpAddr {
        self.ends[0].address(family)
    }

    /// Where the wires keep its interfaces' counters, for `--counters-dir`.
    pub fn counters_dir(&self) -> &Path {
        &self.counters_dir
    }

    /// Runs `work` on a thread inside the node. Sockets that it opens stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T, Error> {
        self.namespace.run(work)
    }

    /// Starts a program inside the node.
    pub fn spawn(&self, command: Command) -> Result<Process, Error> {
        let program = Path::new(command.get_program()).file_name().unwrap_or_default().display();
        Process::spawn(&self.namespace, format!("{program} on {}", self.name), command)
    }
}
