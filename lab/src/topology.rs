//! The nodes and links of a lab, with their names, addresses and routes.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::{Family, Scenario};

const MAX_LINKS: usize = 100;

/// One end of one link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct End {
    pub link: usize,
    /// 0 is the end nearer to the sender.
    pub side: usize,
}

impl End {
    pub fn peer(self) -> Self {
        Self { side: 1 - self.side, ..self }
    }

    /// The interface index, which is unique in the whole lab.
    pub fn index(self) -> u32 {
        (10 * (self.link + 1) + self.side + 1) as u32
    }

    pub fn mac(self) -> [u8; 6] {
        [2, 0, 0, 0, self.link as u8 + 1, self.side as u8 + 1]
    }

    pub fn address(self, family: Family) -> IpAddr {
        address(self.link, self.side as u8 + 1, family)
    }
}

/// Link 1 is `2001:db8:1::/64` and `198.18.1.0/24`, from the ranges for documentation and benchmarks.
pub(crate) fn address(link: usize, host: u8, family: Family) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::new(198, 18, link as u8 + 1, host).into(),
        Family::Ipv6 => {
            Ipv6Addr::new(0x2001, 0xDB8, link as u16 + 1, 0, 0, 0, 0, host.into()).into()
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Topology {
    /// The sender, the routers, the reflector.
    pub names: Vec<String>,
    /// The two nodes of each link.
    pub links: Vec<[usize; 2]>,
    /// The ways from end to end that are in use: those out, and those back.
    pub paths: [Vec<Vec<usize>>; 2],
    /// Further ways out, which are wired but not in use.
    standby: Vec<Vec<usize>>,
}

impl Topology {
    pub fn new(scenario: &Scenario) -> Result<Self, String> {
        let routers = (1..=scenario.routers).map(|number| format!("r{number}"));
        let names: Vec<_> =
            ["sender".into()].into_iter().chain(routers).chain(["reflector".into()]).collect();
        let mut topology =
            Self { names, links: Vec::new(), paths: Default::default(), standby: Vec::new() };
        let last = topology.names.len() - 1;
        let mut out = topology.ways(&scenario.paths, [0, last])?;
        out.extend(out.is_empty().then(|| (0..=last).collect()));
        let mut back = topology.ways(&scenario.return_paths, [last, 0])?;
        back.extend(
            back.is_empty().then(|| out.iter().map(|way| reversed(way))).into_iter().flatten(),
        );
        topology.standby = topology.ways(&scenario.standby_paths, [0, last])?;

        let all = out
            .iter()
            .cloned()
            .chain(back.iter().map(|way| reversed(way)))
            .chain(topology.standby.clone());
        for way in all {
            for pair in way.windows(2) {
                if !topology
                    .links
                    .iter()
                    .any(|link| link.contains(&pair[0]) && link.contains(&pair[1]))
                {
                    topology.links.push([pair[0], pair[1]]);
                }
            }
        }
        topology.paths = [out, back];
        topology.check()?;
        Ok(topology)
    }

    /// The nodes of each path of routers, with its two `ends`.
    fn ways(&self, paths: &[Vec<String>], ends: [usize; 2]) -> Result<Vec<Vec<usize>>, String> {
        let way = |names: &Vec<String>| {
            let mut way = vec![ends[0]];
            for name in names {
                let node = self.node(name)?;
                if !self.is_router(node) || way.contains(&node) {
                    return Err(format!("a path lists routers, each once, but one has {name:?}"));
                }
                way.push(node);
            }
            way.push(ends[1]);
            Ok(way)
        };
        paths.iter().map(way).collect()
    }

    fn check(&self) -> Result<(), String> {
        let has_loop = |paths: &Vec<Vec<usize>>| {
            // Without a loop, every walk ends before it has seen all nodes.
            let step = |nodes: Vec<usize>| {
                (0..self.names.len())
                    .filter(|&to| {
                        nodes.iter().any(|&from| next_hops(paths, from).any(|next| next == to))
                    })
                    .collect()
            };
            !self
                .names
                .iter()
                .fold((0..self.names.len()).collect::<Vec<_>>(), |nodes, _| step(nodes))
                .is_empty()
        };
        if let Some(node) = (0..self.names.len()).find(|&node| self.ends(node).next().is_none()) {
            Err(format!("{} is on no path; see `routers`", self.names[node]))
        } else if [0, self.names.len() - 1].into_iter().any(|node| self.ends(node).count() > 1) {
            Err("all paths must have the same router next to the sender, and the same next to the reflector".into())
        } else if self.links.len() > MAX_LINKS {
            Err(format!(
                "the paths have {} links, but at most {MAX_LINKS} are allowed",
                self.links.len()
            ))
        } else if self.paths.iter().any(has_loop) {
            Err("the paths of one direction form a loop".into())
        } else {
            Ok(())
        }
    }

    pub fn node(&self, name: &str) -> Result<usize, String> {
        let known = || format!("there is no {name:?}; the nodes are {}", self.names.join(", "));
        self.names.iter().position(|known| known == name).ok_or_else(known)
    }

    pub fn is_router(&self, node: usize) -> bool {
        (1..self.names.len() - 1).contains(&node)
    }

    /// The end at `from` of its link to `to`.
    pub fn link(&self, from: &str, to: &str) -> Result<End, String> {
        let (from, to) = (self.node(from)?, self.node(to)?);
        self.ends(from)
            .find(|end| self.owner(end.peer()) == to)
            .ok_or_else(|| "they are not neighbours".into())
    }

    pub fn owner(&self, end: End) -> usize {
        self.links[end.link][end.side]
    }

    /// A node's interfaces, in the order of their names.
    pub fn ends(&self, node: usize) -> impl Iterator<Item = End> {
        self.all_ends().filter(move |&end| self.owner(end) == node)
    }

    pub fn all_ends(&self) -> impl Iterator<Item = End> + use<> {
        (0..self.links.len()).flat_map(|link| [0, 1].map(|side| End { link, side }))
    }

    /// `eth0`, `eth1` and so on.
    pub fn interface(&self, end: End) -> String {
        format!("eth{}", self.ends(self.owner(end)).take_while(|&other| other != end).count())
    }

    /// The interfaces by which `node` reaches `link`; none if it is on that link. To the two ends,
    /// a router follows the paths that it is on.
    pub fn ways_to(&self, node: usize, link: usize) -> Vec<End> {
        let standby_back: Vec<_> = self.standby.iter().map(|way| reversed(way)).collect();
        let choices = match self.links[link] {
            ends if ends.contains(&node) => return Vec::new(),
            [0, _] => vec![&self.paths[1], &standby_back],
            [_, far] if !self.is_router(far) => vec![&self.paths[0], &self.standby],
            _ => Vec::new(),
        };
        let follow = |paths: &Vec<Vec<usize>>| {
            self.ends(node)
                .filter(|end| next_hops(paths, node).any(|next| next == self.owner(end.peer())))
                .collect::<Vec<_>>()
        };
        choices
            .into_iter()
            .map(follow)
            .find(|ways| !ways.is_empty())
            .unwrap_or_else(|| self.shortest_ways(node, link))
    }

    fn shortest_ways(&self, node: usize, link: usize) -> Vec<End> {
        let mut distance = vec![None; self.names.len()];
        let mut queue = VecDeque::from(self.links[link].map(|node| (node, 0)));
        while let Some((node, steps)) = queue.pop_front() {
            if distance[node].is_none() {
                distance[node] = Some(steps);
                queue.extend(self.ends(node).map(|end| (self.owner(end.peer()), steps + 1)));
            }
        }
        self.ends(node).filter(|end| distance[self.owner(end.peer())] < distance[node]).collect()
    }
}

fn reversed(way: &[usize]) -> Vec<usize> {
    way.iter().rev().copied().collect()
}

fn next_hops(paths: &[Vec<usize>], node: usize) -> impl Iterator<Item = usize> {
    paths
        .iter()
        .flat_map(|way| way.windows(2))
        .filter(move |pair| pair[0] == node)
        .map(|pair| pair[1])
}
