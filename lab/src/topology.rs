//! The nodes and links of a lab, with their names, addresses and routes.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::Family;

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
}

impl Topology {
    pub fn chain(routers: usize) -> Self {
        let names = ["sender".into()]
            .into_iter()
            .chain((1..=routers).map(|n| format!("r{n}")))
            .chain(["reflector".into()]);
        Self { names: names.collect(), links: (0..=routers).map(|node| [node, node + 1]).collect() }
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

    /// The interfaces of `node` that start a shortest way to `link`; none if it is on that link.
    pub fn ways_to(&self, node: usize, link: usize) -> Vec<End> {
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
