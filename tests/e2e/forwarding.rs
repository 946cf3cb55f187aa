//! Each engine on every shape of network: all traffic arrives, and each node makes the right entry.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Instant;

use bertrace_lab::{Family, Lab, Medium, Process};
use bertrace_wire::InOut;
use bertrace_wire::hbh_tlv::Direction;
use bertrace_wire::port_records::pages::{self, Content};
use bertrace_wire::port_records::{self, DEFAULT_ENTERPRISE, Entry, Header, PageList, Records};
use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};
use tempfile::NamedTempFile;

use crate::guest::in_guest;
use crate::records::{Kind, receive};
use crate::shapes::Layer::{Bond, Bridge, Macvlan, Vlan, Vrf};
use crate::shapes::{Shape, Tunnel, sysctl};
use crate::support::*;

const SHAPES: [Shape; 22] = [
    Shape::Stacked(&[Bridge]),
    Shape::Stacked(&[Macvlan]),
    Shape::Stacked(&[Bridge, Macvlan]),
    Shape::Stacked(&[Vrf]),
    Shape::Stacked(&[Bridge, Vlan]),
    Shape::LeakingVrfs,
    Shape::Switch { netfilter: false },
    Shape::Switch { netfilter: true },
    Shape::TrunkSwitch,
    Shape::Stacked(&[Bond, Vlan, Bridge, Vrf]),
    Shape::Tunnel(Tunnel::Vxlan),
    Shape::Tunnel(Tunnel::Gre),
    Shape::Tunnel(Tunnel::MultipointGre),
    Shape::Tunnel(Tunnel::Ip6Gre),
    Shape::Tunnel(Tunnel::Ipip),
    Shape::Tunnel(Tunnel::Sit),
    Shape::Tunnel(Tunnel::Ip6Tnl),
    Shape::Tunnel(Tunnel::WireGuard),
    Shape::Tunnel(Tunnel::Srv6),
    Shape::Tunnel(Tunnel::Mpls),
    Shape::Tunnel(Tunnel::MplsToNextHop),
    Shape::Tunnel(Tunnel::Ipsec),
];

const BASE_LEN: usize = 44;
/// The Identity TLV for the way out comes first, and has room for this many hops.
const IDENTITY_ROOM: usize = 4;
const IDENTITY_LEN: usize = 8;

/// A probe with an Identity TLV, and with port records that ask for names and for a tunnel's ends.
fn probe(sequence: u32) -> Vec<u8> {
    let mut probe = hex(&format!("{sequence:08x} 1111111122222222 8001 abcd"));
    probe.resize(BASE_LEN, 0);
    probe.extend(hex(&format!("80f40020 {}", "00".repeat(IDENTITY_ROOM * IDENTITY_LEN))));
    let ingress =
        [pages::PORT_NAME, pages::TUNNEL, pages::TUNNEL_LOCAL_REST, pages::TUNNEL_REMOTE_REST];
    let header = Header::new(InOut {
        ingress: PageList::new(&ingress),
        egress: PageList::new(&[pages::PORT_NAME]),
    });
    port_records::push_request(&mut probe, DEFAULT_ENTERPRISE, &header, 4);
    port_records::push_request(&mut probe, DEFAULT_ENTERPRISE, &header, 3);
    probe
}

/// One side of an entry, as in `eth0`, or `[tun0 GRE 192.0.2.1 from 192.0.2.2]` for a tunnel.
fn describe_port(pages: impl Iterator<Item = Content>, is_tunnel: bool) -> String {
    let mut words = Vec::new();
    let (mut tunnel, mut local_rest, mut remote_rest) = (None, None, None);
    for page in pages {
        match page {
            Content::PortName(name) => words.push(String::from_utf8_lossy(name.as_bytes()).into()),
            Content::Tunnel(page) => tunnel = Some(page),
            Content::TunnelLocalRest(rest) => local_rest = Some(rest),
            Content::TunnelRemoteRest(rest) => remote_rest = Some(rest),
            other => panic!("{other:?}"),
        }
    }
    if let Some(tunnel) = tunnel {
        words.push(tunnel.kind.to_string());
        words.extend(tunnel.local.map(|start| start.complete(local_rest).unwrap().to_string()));
        words.extend(
            tunnel.remote.map(|start| format!("from {}", start.complete(remote_rest).unwrap())),
        );
    }
    if is_tunnel { format!("[{}]", words.join(" ")) } else { words.join(" ") }
}

/// An entry, as in `1 Routed 255 eth0>eth1`: the node, its action, the TTL and the ports.
fn describe(entry: &Entry) -> String {
    let InOut { ingress, egress } =
        entry.pages().map(|pages| pages.filter_map(|page| Content::decode(&page)));
    format!(
        "{} {:?} {}{} {}>{}{}",
        entry.identity.node_id.unwrap(),
        entry.action,
        entry.ttl,
        if entry.ttl_is_on_departure { " leaving" } else { "" },
        describe_port(ingress, entry.tunnel.ingress),
        describe_port(egress, entry.tunnel.egress),
        if entry.is_stale { " stale" } else { "" },
    )
}

/// What the nodes have written into a probe.
#[derive(Debug, PartialEq, Eq)]
struct Written {
    forward: Vec<String>,
    reverse: Vec<String>,
    /// The nodes in the Identity TLV, by hop.
    hops: Vec<u8>,
    bridges: u8,
}

impl Written {
    fn read(tlvs: &[u8]) -> Self {
        let payload = [&[0; BASE_LEN], tlvs].concat();
        let records = |direction| {
            let value = port_records::find(&payload, DEFAULT_ENTERPRISE, direction)?;
            Records::parse(&payload[value])
        };
        let entries = |direction| {
            records(direction)
                .iter()
                .flat_map(Records::entries)
                .map(|entry| describe(&entry))
                .collect()
        };
        let identities = tlvs[4..][..IDENTITY_ROOM * IDENTITY_LEN].rchunks(IDENTITY_LEN);
        Self {
            forward: entries(Direction::Forward),
            reverse: entries(Direction::Reverse),
            hops: identities.map(|identity| identity[3]).filter(|&node| node != 0).collect(),
            bridges: records(Direction::Forward).unwrap().header.bridges,
        }
    }
}

/// The entries of the routers in one direction. Their IDs are in `nodes`, in the order of the path.
fn expected_entries(shape: Shape, family: Family, engine: &str, nodes: [u8; 3]) -> Vec<String> {
    let [first, middle, last] = nodes;
    let (from, to) = if first == 1 { (0, 1) } else { (1, 0) };
    let ports = format!("eth{from}>eth{to}");
    let chain = |ports: &str| {
        (0..3).map(|hop| format!("{} Routed {} {ports}", nodes[hop], 255 - hop)).collect()
    };
    let tunnel = match shape {
        // Only its table of addresses says by which port a bridge will send.
        Shape::Stacked(layers) => {
            return match layers.iter().rfind(|&&layer| layer != Vrf) {
                _ if !layers.contains(&Bridge) => chain(&ports),
                Some(Macvlan) => chain(&format!("eth{from}>mac{to}")),
                Some(Vlan) => chain(&format!("eth{from}>vlan{to}")),
                _ => chain(&format!("eth{from}>br{to}")),
            };
        }
        Shape::LeakingVrfs => return chain(&ports),
        Shape::Switch { .. } | Shape::TrunkSwitch => {
            return vec![
                format!("{first} Routed 255 {ports}"),
                format!("{middle} Bridged 254 {ports}"),
                format!("{last} Routed 254 {ports}"),
            ];
        }
        Shape::Tunnel(tunnel) => tunnel,
    };
    let mut ipv4 = ["198.18.3.2", "198.18.2.1"];
    let mut ipv6 = ["2001:db8:3::2", "2001:db8:2::1"];
    if first != 1 {
        ipv4.reverse();
        ipv6.reverse();
    }
    let hidden = |ttl: Option<u8>| {
        let exit = ttl.map(|ttl| format!("{last} Routed {ttl} leaving []>eth{to}"));
        [format!("{first} Arrived 255 eth{from}>")].into_iter().chain(exit).collect()
    };
    let device = match (tunnel, family) {
        (Tunnel::Ipip, Family::Ipv6) | (Tunnel::Sit, Family::Ipv4) => return chain(&ports),
        // The kernel lowers the TTL only at the far end.
        (Tunnel::Srv6, _) => return hidden(Some(254)),
        (Tunnel::Ipsec, _) => return hidden(Some(253)),
        // It lowers it once more as it pops a label.
        (Tunnel::Mpls, _) => return hidden(Some(252)),
        // Netfilter never sees this packet.
        (Tunnel::MplsToNextHop, _) => return hidden((engine == "ebpf").then_some(253)),
        (Tunnel::Vxlan, _) => format!("VXLAN {}", ipv4.join(" from ")),
        (Tunnel::Gre, _) => format!("GRE {}", ipv4.join(" from ")),
        (Tunnel::MultipointGre, _) => format!("GRE {}", ipv4[0]),
        (Tunnel::Ip6Gre, _) => format!("GRE {}", ipv6.join(" from ")),
        (Tunnel::Ipip | Tunnel::Sit, _) => format!("IP-in-IP {}", ipv4.join(" from ")),
        (Tunnel::Ip6Tnl, _) => format!("IP-in-IP {}", ipv6.join(" from ")),
        (Tunnel::WireGuard, _) => "WireGuard".into(),
    };
    vec![
        format!("{first} Routed 255 eth{from}>[tun0]"),
        format!("{last} Routed 254 [tun0 {device}]>eth{to}"),
    ]
}

fn expected(shape: Shape, family: Family, engine: &str) -> Written {
    let mut forward = expected_entries(shape, family, engine, [1, 2, 3]);
    let is_hop = |entry: &&String| entry.contains("Routed") && !entry.contains("leaving");
    let mut hops: Vec<_> =
        forward.iter().filter(is_hop).map(|entry| entry.as_bytes()[0] - b'0').collect();
    let last_ttl = match shape {
        Shape::Tunnel(Tunnel::Srv6) => 254,
        Shape::Tunnel(Tunnel::MplsToNextHop | Tunnel::Ipsec) => 253,
        Shape::Tunnel(Tunnel::Mpls) => 252,
        _ => 255 - hops.len(),
    };
    hops.push(4);
    forward.push(format!("4 Received {last_ttl} eth0>"));
    let bridges = forward.iter().filter(|entry| entry.contains("Bridged")).count() as u8;
    Written { forward, reverse: expected_entries(shape, family, engine, [3, 2, 1]), hops, bridges }
}

/// A socket of the sender's that probes one address of the reflector.
struct Prober {
    socket: UdpSocket,
    target: IpAddr,
    sequence: u32,
}

impl Prober {
    fn new(lab: &Lab, family: Family) -> Self {
        let target = lab.node("reflector").unwrap().address(family);
        let bind = || UdpSocket::bind(if target.is_ipv6() { "[::]:0" } else { "0.0.0.0:0" });
        let socket = lab.node("sender").unwrap().run(bind).unwrap().unwrap();
        if target.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true).unwrap();
        } else {
            setsockopt(&socket, sockopt::Ipv4RecvErr, &true).unwrap();
        }
        Self { socket, target, sequence: 0 }
    }

    fn send(&mut self, ttl: u8) {
        if self.target.is_ipv6() {
            setsockopt(&self.socket, sockopt::Ipv6Ttl, &ttl.into()).unwrap();
        } else {
            self.socket.set_ttl(ttl.into()).unwrap();
        }
        self.sequence += 1;
        self.socket.send_to(&probe(self.sequence), (self.target, 862)).unwrap();
    }

    /// Sends one probe, which must get an answer of this `kind`.
    fn ask(&mut self, ttl: u8, kind: Kind) -> Written {
        self.send(ttl);
        let mut answer = None;
        wait_until("the probe is answered", || {
            answer = receive(&self.socket);
            answer.is_some()
        });
        let answer = answer.unwrap();
        assert_eq!(answer.kind, kind);
        Written::read(&answer.tlvs)
    }

    /// Probes until the daemons have caught up with the network, and several probes have what is
    /// `expected`. None may be lost.
    fn assert_written(&mut self, expected: &Written) {
        let deadline = Instant::now() + PATIENCE;
        while self.ask(255, Kind::Reply) != *expected && Instant::now() < deadline {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        for _ in 0..5 {
            assert_eq!(self.ask_until_fresh(), *expected);
        }
    }

    /// A daemon that a busy machine has kept from polling says rightly that its records are stale.
    fn ask_until_fresh(&mut self) -> Written {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let written = self.ask(255, Kind::Reply);
            let mut entries = written.forward.iter().chain(&written.reverse);
            if !entries.any(|entry| entry.ends_with("stale")) || Instant::now() > deadline {
                return written;
            }
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
    }
}

fn assert_tcp_arrives(lab: &Lab, family: Family) {
    let reflector = lab.node("reflector").unwrap();
    let listener =
        reflector.run(|| TcpListener::bind((reflector.address(family), 0))).unwrap().unwrap();
    let connect = || TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE);
    let mut from = lab.node("sender").unwrap().run(connect).unwrap().unwrap();
    let (mut to, _) = listener.accept().unwrap();
    to.set_read_timeout(Some(PATIENCE)).unwrap();
    let sent: Vec<u8> = (0..=250).cycle().take(30_000).collect();
    from.write_all(&sent).unwrap();
    let mut received = vec![0; sent.len()];
    to.read_exact(&mut received).unwrap();
    assert!(received == sent);
}

/// The daemon of r2, whose list of interfaces can change.
struct Middle {
    daemon: Process,
    config: NamedTempFile,
}

impl Middle {
    fn start(lab: &Lab, engine: &str) -> Self {
        let config = file("[transit]\ninterfaces = ['*']");
        let line = format!(
            "bertrace transit --node-id 2 --engine {engine} --config {}",
            config.path().display()
        );
        Self { daemon: daemon(lab, "r2", &line), config }
    }

    fn name(&mut self, interfaces: &str) {
        let list: Vec<_> = interfaces.split(' ').collect();
        std::fs::write(&self.config, format!("[transit]\ninterfaces = {list:?}")).unwrap();
        assert!(reload(&mut self.daemon).contains("reloaded"));
    }
}

/// Whether r2 names its ports or what is on top of them makes no difference. Where it names only
/// one port, it leaves alone what comes by the other.
fn assert_any_name_works(lab: &Lab, shape: Shape, engine: &str, middle: &mut Middle) {
    let tops = match shape {
        Shape::Stacked([.., Vrf]) => "red",
        Shape::Stacked([.., Macvlan]) => "mac*",
        Shape::Stacked([.., Vlan]) => "vlan*",
        Shape::LeakingVrfs => "red blue",
        Shape::Tunnel(_) => return,
        _ => "br*",
    };
    let mut prober = Prober::new(lab, Family::Ipv6);
    let mut expected = expected(shape, Family::Ipv6, engine);
    for names in ["eth*", tops] {
        middle.name(names);
        prober.assert_written(&expected);
    }
    middle.name("eth0");
    expected.reverse.remove(1);
    prober.assert_written(&expected);
    middle.name("*");
}

/// The ICMP error of a router has its entry, with the same ports as if it had sent the probe on.
fn assert_quote_names_the_port(prober: &mut Prober, expected: &Written) {
    let expired = expected.forward[0].replace("Routed 255", "Expired 1");
    assert_eq!(prober.ask(1, Kind::TimeExceeded).forward, [expired]);
}

/// A firewall on the switch still tracks connections, and its rules at the last hooks still drop.
fn assert_firewall_keeps_its_effect(lab: &Lab, netfilter: bool, expected: &Written) {
    let family = if netfilter { "inet" } else { "bridge" };
    let stateful = if netfilter { "udp sport 862 ct state != established drop" } else { "" };
    // The second rule drops the probe with the sequence number 2, by the last byte of that field.
    let rules = file(&format!(
        "table {family} test {{ chain last {{ type filter hook postrouting priority 9000\n\
         {stateful}\n udp dport 862 @th,88,8 2 drop\n }}\n }}\n"
    ));
    run(lab, "r2", &format!("nft -f {}", rules.path().display()));
    let mut prober = Prober::new(lab, Family::Ipv6);
    assert_eq!(prober.ask(255, Kind::Reply), *expected);
    prober.send(255);
    assert_eq!(prober.ask(255, Kind::Reply), *expected);
    assert_eq!(receive(&prober.socket), None);
    run(lab, "r2", &format!("nft delete table {family} test"));
}

/// The real sender's probes also have IOAM traces, which grow on their way.
fn assert_traced_probes_arrive(lab: &Lab) {
    // The shapes have taken ports down and up, which the routers rightly report as flapping.
    let report = report(&trace_output(lab, "--ioam incremental --timeout 30s --no-addresses"));
    assert_eq!(report["received"], 8, "{report:#}");
    for direction in ["forward", "reverse"] {
        let last = hops(&report, direction).last().unwrap();
        assert_eq!(last["ingress_id"], if direction == "forward" { 42 } else { 11 }, "{report:#}");
    }
}

/// Sends a datagram that is no probe, with room for three entries in its trace, and says how many it has got.
fn entries_in_other_traffic(lab: &Lab) -> u64 {
    let mut decode = spawn(lab, "reflector", "bertrace decode -i eth0 --json -c 1");
    decode.wait_for("Capturing", PATIENCE).unwrap();
    let header = format!("00060100312e000000001809c0080000{}01020000", "00".repeat(36));
    let target = lab.node("reflector").unwrap().address(Family::Ipv6);
    let to = format!("UDP6:[{target}]:9,sockopt-listen=41:54:x{header}");
    run(lab, "sender", &format!("socat -u OPEN:/dev/zero,readbytes=64 {to}"));
    let packets = json_lines(&decode.wait(PATIENCE).unwrap().stdout);
    3 - packets[0]["ip"][0]["hop_by_hop"][0]["remaining_len"].as_u64().unwrap() / 3
}

fn all_traffic_arrives(engine: &str, shapes: impl Iterator<Item = Shape>) {
    let mut scenario = scenario("without-bertrace = ['r2']", engine);
    // Polling would keep the guest busy.
    scenario.transit_args = ["*", "--engine", engine].map(String::from).into();
    scenario.reflect_args.clear();
    let mut lab = start(&scenario, Medium::Veth);
    let mut middle = Middle::start(&lab, engine);
    sysctl(&lab, "r1", "ipv4/icmp_ratelimit", 0);
    sysctl(&lab, "r1", "ipv6/icmp/ratelimit", 0);
    for shape in shapes {
        println!("{engine}: {shape:?}");
        shape.apply(&lab);
        for family in [Family::Ipv4, Family::Ipv6] {
            assert_tcp_arrives(&lab, family);
            let expected = expected(shape, family, engine);
            let mut prober = Prober::new(&lab, family);
            prober.assert_written(&expected);
            if matches!(shape, Shape::Stacked(_)) {
                assert_quote_names_the_port(&mut prober, &expected);
            }
        }
        if !shape.needs_guest()
            || matches!(
                shape,
                Shape::Stacked([.., Vrf]) | Shape::Tunnel(Tunnel::Gre | Tunnel::MultipointGre)
            )
        {
            assert_traced_probes_arrive(&lab);
        }
        if let Shape::Switch { netfilter } = shape {
            assert_firewall_keeps_its_effect(
                &lab,
                netfilter,
                &expected(shape, Family::Ipv6, engine),
            );
        }
        if engine == "ebpf" && shape == Shape::LeakingVrfs {
            assert_eq!(entries_in_other_traffic(&lab), 3);
        } else if engine == "ebpf" && shape == Shape::Tunnel(Tunnel::Ipsec) {
            // The daemons have been running since before the host had IPsec.
            wait_until("the tunnel's end makes no entry", || entries_in_other_traffic(&lab) == 0);
        }
        assert_any_name_works(&lab, shape, engine, &mut middle);
        shape.remove(&lab);
    }
    lab.daemons().insert("r2".into(), middle.daemon);
    for node in ["r1", "r2", "r3"] {
        let log = stop(&mut lab, node, Signal::SIGTERM);
        assert_eq!([counted(&log, "edit-failed"), counted(&log, "queue-lost")], [0, 0], "{log}");
    }
}

on_each_engine!(all_traffic_arrives_and_each_node_makes_its_entry);

fn all_traffic_arrives_and_each_node_makes_its_entry(engine: &str) {
    all_traffic_arrives(engine, SHAPES.into_iter().filter(|shape| !shape.needs_guest()));
}

on_each_engine!(the_same_holds_for_the_shapes_that_need_debians_kernel);

fn the_same_holds_for_the_shapes_that_need_debians_kernel(engine: &str) {
    in_guest(|| {
        all_traffic_arrives(engine, SHAPES.into_iter().filter(|shape| shape.needs_guest()))
    });
}
