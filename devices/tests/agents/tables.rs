//! Inventories, routes and forwarding tables, and who is asked for them.

use std::net::Ipv4Addr;
use std::time::Duration;

use bertrace_counters::Settings;
use bertrace_devices::{Answer, NextHop, PortKind, Problem, Scope};
use bertrace_lab::snmp_agent::{Behaviour, Neighbour, Port, Value};
use bertrace_wire::lldp::Id;

use crate::support::*;

const LLDP_PORT: &str = "1.0.8802.1.1.2.1.3.7.1";
const LLDP_NEIGHBOUR: &str = "1.0.8802.1.1.2.1.4.1.1";

#[test]
fn an_inventory_has_addresses_stacks_and_the_spanning_tree() {
    let agent = switch(|table, _| {
        table.add_address(1, ip("2001:db8::1"), 64);
        table.set("1.3.6.1.2.1.4.20.1.2", &[192, 0, 2, 1], Value::Integer(2));
        table.set("1.3.6.1.2.1.4.20.1.3", &[192, 0, 2, 1], Value::Address([255, 255, 255, 252]));
        // The newer table has the address too, without its length and without a prefix.
        table.set("1.3.6.1.2.1.4.34.1.3", &[1, 192, 0, 2, 1], Value::Integer(2));
        for (index, name) in [(10, "Trunk"), (11, "VLAN50")] {
            table.set_port(&Port { name: name.into(), ..port(index, 0) });
            table.set("1.3.6.1.2.1.2.2.1.3", &[index], Value::Integer(53));
        }
        for (member, lag) in [(1, 0), (2, 2), (3, 10), (4, 10)] {
            table.set("1.2.840.10006.300.43.1.2.1.1.13", &[member], Value::Integer(lag));
            table.set("1.3.6.1.2.1.31.1.2.1.3", &[11, member], Value::Integer(1));
        }
        table.set_blocked(1, false);
        table.set_blocked(10, true);
    });
    let (devices, device) = open(&agent);
    let addresses: Vec<_> =
        device.addresses.iter().map(|own| format!("{} {}", own.if_index, own.network)).collect();
    assert_eq!(addresses, ["1 2001:db8::1/64", "2 192.0.2.1/30"]);
    let stack = |index| (device.ports[&index].kind, &device.ports[&index].lower[..]);
    assert_eq!(
        [stack(2), stack(10), stack(11)],
        [(PortKind::Ethernet, &[][..]), (PortKind::Lag, &[3, 4]), (PortKind::Vlan, &[])]
    );
    let blocked: Vec<_> =
        device.ports.iter().filter(|(_, port)| port.is_blocked).map(|(&index, _)| index).collect();
    assert_eq!(blocked, [3, 4, 10]);
    assert_eq!(devices.by_address(ip("192.0.2.1")), Answer::Known(device.clone()));
    assert_eq!(device.name, b"sw1");
    assert_eq!(device.chassis, Some(Id::Mac([2, 0, 0, 0, 1, b'1'])));
}

#[test]
fn neighbours_are_found_however_the_agent_numbers_its_ports() {
    let agent = switch(|table, _| {
        table.remove(LLDP_PORT);
        // The local ports have numbers of their own, and a name, a MAC address as text, or a description.
        let ids = [
            (21, 5, "Ethernet1\0\0", ""),
            (22, 3, "02:00:00:00:00:02", ""),
            (23, 7, "9", "Ethernet3"),
        ];
        for (number, subtype, id, description) in ids {
            table.set(LLDP_PORT, &[2, number], Value::Integer(subtype));
            table.set(LLDP_PORT, &[3, number], Value::bytes(id));
            table.set(LLDP_PORT, &[4, number], Value::bytes(description));
            let name = format!("r{number}");
            let address = Some(ip("2001:db8::7"));
            let neighbour =
                Neighbour { name, port: "eth0\0\0\0".into(), address, ..Neighbour::default() };
            table.add_neighbour(number, 1, &neighbour);
        }
        // This index has one part, which is the ifIndex.
        table.set(LLDP_NEIGHBOUR, &[9, 4], Value::bytes("r4"));
    });
    let (_devices, device) = open(&agent);
    let mut names: Vec<_> =
        device.neighbours.iter().map(|(port, neighbour)| (*port, &neighbour.name[..])).collect();
    names.sort_unstable();
    assert_eq!(names, [(1, &b"r21"[..]), (2, b"r22"), (3, b"r23"), (4, b"r4")]);
    let (_, neighbour) = device.neighbours.last().unwrap();
    assert_eq!(neighbour.port, Some(Id::Other(b"eth0".into())));
    assert_eq!(
        (&neighbour.addresses[..], neighbour.is_router),
        (&[ip("2001:db8::7")][..], Some(true))
    );
    assert_eq!(device.ports[&2].lldp_id, Some(Id::Mac([2, 0, 0, 0, 0, 2])));
}

#[test]
fn the_longest_prefix_is_found_in_small_and_large_tables() {
    for further_routes in [0, 1500] {
        let agent = switch(move |table, _| {
            table.add_address(3, ip("192.0.2.9"), 30);
            table.add_route(ip("0.0.0.0"), 0, 1, Some(ip("192.0.2.2")));
            table.add_route(ip("198.51.100.0"), 24, 2, Some(ip("192.0.2.6")));
            table.add_route(ip("198.51.100.0"), 24, 0, Some(ip("192.0.2.10")));
            table.add_route(ip("198.51.100.128"), 25, 4, None);
            table.add_route(ip("2001:db8::"), 32, 2, Some(ip("fe80::1")));
            for number in 0..further_routes {
                table.add_route(Ipv4Addr::from(0xC612_0000_u32 + number).into(), 32, 1, None);
            }
        });
        agent.behave(Behaviour { cache: Duration::from_hours(1), ..Behaviour::default() });
        let (devices, device) = open(&agent);
        let hops = |destination| known(|| devices.next_hops(&device, ip(destination)));
        let hop = |if_index, gateway: &str| NextHop { if_index, gateway: gateway.parse().ok() };
        assert_eq!(hops("203.0.113.1"), [hop(1, "192.0.2.2")]);
        assert_eq!(hops("198.51.100.1"), [hop(2, "192.0.2.6"), hop(3, "192.0.2.10")]);
        assert_eq!(hops("198.51.100.129"), [hop(4, "")]);
        assert_eq!(hops("2001:db8::5"), [hop(2, "fe80::1")]);
        assert_eq!(hops("3fff::1"), []);
    }
}

#[test]
fn older_tables_of_routes_and_addresses_serve_too() {
    let mac = [2, 0, 0, 0, 9, 9];
    let agent = switch(move |table, _| {
        table.add_address(2, ip("192.0.2.1"), 24);
        table.add_address(3, ip("2001:db8::1"), 64);
        table.set(
            "1.3.6.1.2.1.4.24.4.1.5.198.51.100.0.255.255.255.0.0.192.0.2.2",
            &[],
            Value::Integer(2),
        );
        table.set("1.3.6.1.2.1.4.22.1.2", &[2, 192, 0, 2, 2], Value::bytes(mac));
        table.add_mac_of(3, ip("2001:db8::2"), mac);
        table.add_learnt_mac(1, mac);
        // In VLAN 20, it has been learnt on a bridge port whose number is not its ifIndex.
        table.set("1.3.6.1.2.1.17.1.4.1.2", &[40], Value::Integer(4));
        table.set("1.3.6.1.2.1.17.7.1.2.2.1.2.10.2.0.0.0.8.8", &[], Value::Integer(2));
        table.set("1.3.6.1.2.1.17.7.1.2.2.1.2.20.2.0.0.0.9.9", &[], Value::Integer(40));
    });
    let (devices, device) = open(&agent);
    let hop = NextHop { if_index: 2, gateway: Some(ip("192.0.2.2")) };
    assert_eq!(known(|| devices.next_hops(&device, ip("198.51.100.7"))), [hop]);
    let macs = ["192.0.2.2", "2001:db8::2", "192.0.2.3"]
        .map(|address| known(|| devices.mac_of(&device, ip(address))));
    assert_eq!(macs, [Some(mac), Some(mac), None]);
    assert_eq!(known(|| devices.ports_of_mac(&device, mac)), [1, 4]);
    assert_eq!(known(|| devices.ports_of_mac(&device, [2; 6])), []);
}

#[test]
fn only_what_a_prefix_allows_is_asked_and_one_device_is_read_once() {
    let first = switch_at("127.0.0.2:0", "sw1", |table, _| {
        table.add_neighbour(
            1,
            1,
            &Neighbour { address: Some(ip("127.0.0.4")), ..Neighbour::default() },
        );
    });
    let port = first.address().port();
    let second = switch_at(&format!("127.0.0.3:{port}"), "sw1", |_, _| {});
    let outside = switch_at(&format!("127.0.0.4:{port}"), "sw2", |_, _| {});
    let devices =
        start(vec![rule_for(Scope::Prefix { network: "127.0.0.2/31".parse().unwrap(), port })]);
    assert!(devices.is_settled() && devices.known().is_empty());

    let device = known(|| devices.by_address(ip("127.0.0.2")));
    assert_eq!(known(|| devices.by_address(ip("127.0.0.3"))), device);
    assert_eq!(devices.by_address(ip("127.0.0.4")), Answer::NotConfigured);
    assert_turns_bad(&devices, &device, BAD);
    assert_eq!(
        (devices.known().len(), second.reads(FCS_64, &[BAD]), outside.requests()),
        (1, 0, 0)
    );
}

#[test]
fn an_address_that_two_devices_have_names_neither() {
    let agents = ["sw1", "sw2"].map(|name| {
        switch_at("127.0.0.1:0", name, |table, _| table.add_address(1, ip("192.0.2.1"), 24))
    });
    let devices = start(agents.iter().map(rule).collect());
    wait_for(|| devices.is_settled().then_some(()));
    assert_eq!(devices.by_address(ip("192.0.2.1")), Answer::Failed(Problem::SharedAddress));
}

#[test]
fn a_reload_keeps_unchanged_devices_and_stops_asking_the_others() {
    let [kept, dropped] = ["sw1", "sw2"].map(|name| switch_at("127.0.0.1:0", name, |_, _| {}));
    let devices = start(vec![rule(&kept), rule(&dropped)]);
    let [device, other] =
        [&kept, &dropped].map(|agent| known(|| devices.by_agent(agent.address())));
    assert_turns_bad(&devices, &device, BAD);
    assert_turns_bad(&devices, &other, BAD);

    devices.reconfigure(vec![rule(&kept)], Settings::default());
    assert_is_bad(&devices.reading(&device, BAD).known().unwrap());
    assert_eq!(devices.reading(&other, BAD), Answer::NotConfigured);
    let [kept_before, dropped_before] = [kept.requests(), dropped.requests()];
    wait_for(|| (kept.requests() > kept_before + 10).then_some(()));
    assert!(dropped.requests() <= dropped_before + 1);
}
