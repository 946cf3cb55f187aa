//! Builds a scenario's nodes and wires, and starts bertrace on them.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::namespace::Namespace;
use crate::network::{Device, Network, enable_kernel_ioam, sysctl};
use crate::topology::{End, Topology};
use crate::wire::{Plug, Wire};
use crate::{Context, Error, Family, Node, Process, Scenario};

/// How long a daemon may take to start on a busy machine.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// Added to an interface's index, it gives that of its peer among the wires.
const WIRE_SIDE: u32 = 5;

/// What joins the nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Medium {
    /// A [`Wire`] for each direction, with checksum offloads off.
    Wires,
    /// Plain veth pairs with their default offloads: no faults, no counters, and the kernel's speed.
    Veth,
}

/// A wire, as a trace shows it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The index of the receiving interface, which no other in the lab has.
    pub ingress_id: u32,
    /// Its hop number on each path out that it is on, and on each path back.
    pub hops: [Vec<usize>; 2],
}

/// A running lab. Dropping it removes everything; the fields drop in this order.
#[derive(Debug)]
pub struct Lab {
    daemons: BTreeMap<String, Process>,
    /// Each with the end that sends into it.
    wires: Vec<(End, Wire)>,
    nodes: Vec<Node>,
    _backplane: Namespace,
    files: TempDir,
    scenario: Scenario,
    topology: Topology,
}

impl Lab {
    /// Makes the nodes and joins them. It needs root, or [`gain_privileges`](crate::gain_privileges).
    pub fn build(scenario: &Scenario, medium: Medium) -> Result<Self, Error> {
        let topology = scenario.topology()?;
        // The files are rewritten many times a second, so memory is the better place.
        let in_dir = |dir: &Path| tempfile::Builder::new().prefix("bertrace-lab-").tempdir_in(dir);
        let files = in_dir(Path::new("/dev/shm"))
            .or_else(|_| in_dir(&std::env::temp_dir()))
            .doing("make a temporary directory")?;
        let nodes = (0..topology.names.len())
            .map(|node| Node::new(&topology, node, files.path()))
            .collect::<Result<Vec<_>, _>>()?;
        let backplane = Namespace::new()?;
        let wires = backplane.run(|| join(scenario, &topology, &nodes, &backplane, medium))??;
        for (index, node) in nodes.iter().enumerate() {
            node.configure(&topology, index, medium == Medium::Veth)?;
            if scenario.kernel_ioam.iter().any(|name| name == node.name()) {
                node.run(|| {
                    enable_kernel_ioam(
                        index,
                        topology.ends(index).map(|end| topology.interface(end)),
                    )
                })??;
            }
        }
        nodes.iter().try_for_each(Node::meet_neighbours)?;
        backplane.run(|| Network::open()?.wait_until_running())??;
        Ok(Self {
            daemons: BTreeMap::new(),
            wires,
            nodes,
            _backplane: backplane,
            files,
            scenario: scenario.clone(),
            topology,
        })
    }

    /// The sender, the routers and the reflector.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The node with this name.
    pub fn node(&self, name: &str) -> Result<&Node, Error> {
        Ok(&self.nodes[self.topology.node(name).map_err(Error::Scenario)?])
    }

    /// The wire that carries frames from one node to its neighbour.
    pub fn wire(&self, from: &str, to: &str) -> Result<&Wire, Error> {
        let end = self.topology.link(from, to).map_err(Error::Scenario)?;
        let wire = self.wires.iter().find_map(|(start, wire)| (*start == end).then_some(wire));
        wire.ok_or_else(|| Error::Scenario("this lab has no wires".into()))
    }

    /// Starts `program`, which is bertrace, on the routers and on the reflector, and waits until
    /// all are at work. Router `rN` gets the node ID N.
    pub fn start(&mut self, program: &Path) -> Result<(), Error> {
        let Scenario { without_bertrace, kernel_ioam, transit_args, reflect_args, .. } =
            &self.scenario;
        let mut starting = Vec::new();
        for (id, node) in self.nodes.iter().enumerate().skip(1) {
            if without_bertrace.iter().chain(kernel_ioam).any(|name| name == node.name()) {
                continue;
            }
            let mut command = Command::new(program);
            let ready = if self.topology.is_router(id) {
                command.args(["transit", "eth*", "--node-id", &id.to_string()]).args(transit_args);
                "running on"
            } else {
                command.arg("reflect").args(reflect_args);
                "listening on"
            };
            command.arg("--counters-dir").arg(node.counters_dir());
            starting.push((node.name().to_owned(), node.spawn(command)?, ready));
        }
        for (name, mut process, ready) in starting {
            process.wait_for(ready, START_TIMEOUT)?;
            self.daemons.insert(name, process);
        }
        Ok(())
    }

    /// The daemons that [`Lab::start`] started, by node. One that is taken out is the caller's.
    pub fn daemons(&mut self) -> &mut BTreeMap<String, Process> {
        &mut self.daemons
    }

    /// Writes a file for `--names`, with every node and interface, and returns its path.
    pub fn names_file(&self) -> Result<PathBuf, Error> {
        let (topology, mut toml) = (&self.topology, String::new());
        for (id, node) in self.nodes.iter().enumerate() {
            let addresses =
                [Family::Ipv4, Family::Ipv6].into_iter().flat_map(|family| node.addresses(family));
            let addresses: Vec<_> = addresses.map(|address| address.to_string()).collect();
            let interfaces: Vec<_> = topology
                .ends(id)
                .map(|end| format!("{} = {:?}", end.index(), topology.interface(end)))
                .collect();
            toml += &format!(
                "[[node]]\nname = {:?}\nid = {id}\naddresses = {addresses:?}\ninterfaces = {{ {} }}\n",
                node.name(),
                interfaces.join(", ")
            );
        }
        let path = self.files.path().join("names.toml");
        std::fs::write(&path, toml).doing("write a names file").map(|()| path)
    }

    /// Where a trace meets the wire from one node to its neighbour.
    pub fn place(&self, from: &str, to: &str) -> Result<Place, Error> {
        let end = self.topology.link(from, to).map_err(Error::Scenario)?;
        let nodes = [end, end.peer()].map(|end| self.topology.owner(end));
        let hops = |paths: &Vec<Vec<usize>>| {
            paths
                .iter()
                .filter_map(|way| Some(way.windows(2).position(|pair| pair == nodes)? + 1))
                .collect()
        };
        Ok(Place { ingress_id: end.peer().index(), hops: self.topology.paths.each_ref().map(hops) })
    }

    /// The command with which the sender traces the reflector; see [`Node::spawn`].
    pub fn trace_command(&self, program: &Path) -> Command {
        let (sender, reflector) = (&self.nodes[0], &self.nodes[self.nodes.len() - 1]);
        let mut command = Command::new(program);
        command
            .args(["trace", "--no-dns"])
            .arg(reflector.address(self.scenario.family).to_string());
        command.arg("--counters-dir").arg(sender.counters_dir()).args(&self.scenario.trace_args);
        command
    }
}

/// Makes the links, from inside the `backplane` namespace, where the wires have their ends.
fn join(
    scenario: &Scenario,
    topology: &Topology,
    nodes: &[Node],
    backplane: &Namespace,
    medium: Medium,
) -> Result<Vec<(End, Wire)>, Error> {
    // Without addresses the backplane sends nothing of its own.
    sysctl("ipv6/conf/default/disable_ipv6", 1)?;
    let (mut network, mut wires) = (Network::open()?, Vec::new());
    let device = |end: End| Device {
        namespace: nodes[topology.owner(end)].namespace.as_fd(),
        name: topology.interface(end),
        index: end.index(),
        mac: Some(end.mac()),
    };
    for ends in topology.all_ends().filter(|end| end.side == 0).map(|end| [end, end.peer()]) {
        let names = ends.map(|end| nodes[topology.owner(end)].name());
        let mtu = scenario.mtu(names[0], names[1]);
        if medium == Medium::Veth {
            network.add_veth(ends.map(device), mtu)?;
            continue;
        }
        let mut plug = |end: End| {
            let index = end.index() + WIRE_SIDE;
            network.add_veth(
                [
                    device(end),
                    Device {
                        namespace: backplane.as_fd(),
                        name: format!("w{index}"),
                        index,
                        mac: None,
                    },
                ],
                mtu,
            )?;
            network.set_up(index)?;
            let (from, to) = (names[end.side], names[1 - end.side]);
            Ok::<_, Error>(Plug {
                index,
                mac: end.mac(),
                counters: nodes[topology.owner(end)].counters_dir().join(topology.interface(end)),
                sends: scenario.conditions(from, to),
                seed: (scenario.seed, end.index().into()),
            })
        };
        wires.extend(ends.into_iter().zip(Wire::pair(&[plug(ends[0])?, plug(ends[1])?], mtu)?));
    }
    Ok(wires)
}
