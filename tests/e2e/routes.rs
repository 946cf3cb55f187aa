//! Localisation on networks that are more than a healthy chain with one fault.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use bertrace_lab::{Lab, Medium};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

on_each_engine!(only_the_bad_branch_of_equal_cost_paths_is_named);

const DIAMOND: &str =
    "routers = 4\ntraffic-mbps = 5\npaths = [['r1', 'r2', 'r4'], ['r1', 'r3', 'r4']]";

fn paths(report: &Value) -> &[Value] {
    report["paths"].as_array().unwrap()
}

/// The index of each suspect's receiving interface, which is unique in a lab.
fn blamed(report: &Value) -> BTreeSet<u64> {
    let hop = |suspect: &Value| {
        let way = &report["paths"][number(&suspect["path"]) as usize]
            [suspect["direction"].as_str().unwrap()];
        way[number(&suspect["hop"]) as usize - 1]["ingress_id"].as_u64().unwrap()
    };
    report["suspects"].as_array().unwrap().iter().map(hop).collect()
}

fn interfaces(lab: &Lab, wires: &[(&str, &str)]) -> BTreeSet<u64> {
    wires.iter().map(|(from, to)| lab.wire_position(from, to).unwrap().ingress_id.into()).collect()
}

fn remarks(report: &Value) -> Vec<String> {
    let text = |remark: &Value| {
        ["kind", "direction", "first_hop", "hop"]
            .map(|key| remark[key].to_string().replace('"', ""))
            .join(" ")
    };
    report["remarks"].as_array().unwrap().iter().map(text).collect()
}

fn only_the_bad_branch_of_equal_cost_paths_is_named(engine: &str) {
    for family in ["ipv4", "ipv6"] {
        let lab = lab(&format!("family = '{family}'\n{DIAMOND}"), engine);
        let bad = [("r3", "r4"), ("r2", "r1")];
        for (from, to) in &bad {
            damage(&lab, from, to, 1e-5);
        }
        let expected = interfaces(&lab, &bad);
        let wire = lab.wire("sender", "r1").unwrap();
        let report = trace_until(&lab, "--flows 32 --timeout 1s -c 6 -i 100ms", |report| {
            assert!(blamed(report).is_subset(&expected), "{report:#}");
            blamed(report) == expected
        });
        for way in ["forward", "reverse"] {
            let branches: BTreeSet<_> =
                paths(&report).iter().map(|path| path[way][1]["node_id"].as_u64()).collect();
            assert_eq!(branches, [Some(2), Some(3)].into());
        }
        assert!(
            paths(&report).len() <= 4 && report["sent"] == 192 && !has_note(&report, "changed"),
            "{report:#}"
        );

        // The ports and the flow label of every UDP packet, those that look for addresses too.
        wire.record();
        trace(&lab, "--flows 8 --timeout 1s");
        let mut labels = BTreeMap::<_, BTreeSet<_>>::new();
        for frame in wire.record() {
            let packet = etherparse::SlicedPacket::from_ethernet(&frame.bytes).unwrap();
            if let Some(etherparse::TransportSlice::Udp(udp)) = packet.transport {
                let label =
                    packet.net.unwrap().ipv6_ref().map(|ip| ip.header().flow_label().value());
                labels
                    .entry((udp.source_port(), udp.destination_port()))
                    .or_default()
                    .insert(label);
            }
        }
        // A flow that has been silent for a second also asks whether traceroute's port gets further.
        labels.retain(|&(_, port), _| port != 33434);
        assert!(
            labels.len() == 8
                && labels.values().all(|label| label.len() == 1 && !label.contains(&Some(0))),
            "{labels:?}"
        );
    }
}

#[test]
fn a_way_back_that_differs_has_its_own_hops_and_faults() {
    let lab = lab(
        "routers = 5\nfamily = 'ipv4'\npaths = [['r1', 'r2', 'r5']]\nreturn-paths = [['r5', 'r4', 'r3', 'r1']]",
        "ebpf",
    );
    damage(&lab, "r4", "r3", 5e-6);
    let report =
        trace_until(&lab, "", |report| all_measured(report) && report["verdict"] == "bad-link");
    assert_eq!(
        [column(&report, "forward", "node_id"), column(&report, "reverse", "node_id")],
        [json!([1, 2, 5, 6]), json!([5, 4, 3, 1, 0])]
    );
    assert_eq!(named(&report), ["reverse 3"]);
}

#[test]
fn several_bad_links_are_named_and_a_rate_like_the_predecessors_excuses_none() {
    let lab = lab("routers = 4\ntransit-args = ['--window', '4s']", "ebpf");
    for (from, to, ber) in
        [("sender", "r1", 8e-6), ("r1", "r2", 8e-6), ("r3", "r4", 8e-6), ("r3", "r2", 1e-6)]
    {
        damage(&lab, from, to, ber);
    }
    // With this many errors, equal rates do not measure a factor of two apart.
    let is_settled = |report: &Value| {
        named(report).len() >= 4
            && hops(report, "forward")[..2].iter().all(|hop| hop["crc_drops"].as_u64() > Some(200))
    };
    let report = trace_until(&lab, "-c 16 --timeout 1s", is_settled);
    assert_eq!(named(&report), ["forward 1", "forward 2", "forward 4", "reverse 3"]);
    let suspects = report["suspects"].as_array().unwrap();
    assert_eq!(
        suspects.iter().map(|suspect| suspect["passed_on_from"].clone()).collect::<Value>(),
        json!([null, null, null, null])
    );
    assert!(
        within(number(&suspects[0]["frame_loss"]), 0.093, 0.3)
            && suspects[0]["next_step"].as_str().unwrap().contains("receive power")
    );
}

#[test]
fn a_route_that_goes_from_5_to_6_hops_is_a_path_change_and_no_loss() {
    let toml = "routers = 6\ntraffic-mbps = 1\npaths = [['r1', 'r2', 'r3', 'r4']]\nstandby-paths = [['r1', 'r5', 'r6', 'r3', 'r4']]";
    let lab = lab(toml, "ebpf");
    let [old, new] = ["r2", "r5"].map(|router| lab.wire("r1", router).unwrap());
    let carries_probes = |wire: &bertrace_lab::Wire| {
        let mut probes = 0;
        wire.record();
        wait_until("probes pass", || {
            probes += wire.record().iter().filter(|frame| frame.bytes.len() > 1200).count();
            probes >= 10
        });
    };
    let mut command = lab.trace_command(Path::new(BERTRACE));
    command.args(["-c", "100000", "-i", "50ms"]);
    let mut sender = lab.node("sender").unwrap().spawn(command).unwrap();
    carries_probes(old);
    run(&lab, "r1", "ip route replace 2001:db8:5::/64 via 2001:db8:6::2");
    carries_probes(new);
    sender.signal(Signal::SIGINT).unwrap();
    let report = report(&sender.wait(PATIENCE).unwrap());
    let ids: Value = paths(&report)
        .iter()
        .map(|path| {
            path["forward"]
                .as_array()
                .unwrap()
                .iter()
                .map(|hop| hop["node_id"].clone())
                .collect::<Value>()
        })
        .collect();
    assert_eq!(ids, json!([[1, 2, 3, 4, 7], [1, 5, 6, 3, 4, 7]]));
    let mut hops = paths(&report)
        .iter()
        .flat_map(|path| ["forward", "reverse"].map(|way| path[way].as_array().unwrap()))
        .flatten();
    assert!(
        hops.all(|hop| hop["loss"]["lost"] == 0) && has_note(&report, "The path changed"),
        "{report:#}"
    );
}

#[test]
fn a_bad_link_among_routers_without_bertrace_gives_a_span_and_what_to_install_where() {
    let lab = lab(
        "routers = 4\nwithout-bertrace = ['r2', 'r3']\n[[wire]]\nfrom = 'r2'\nto = 'r3'\nber = 3e-5",
        "ebpf",
    );
    let args = "-c 80 -i 5ms --timeout 1s";
    let expected = ["not-measured forward 2 3", "loss forward 2 4", "not-measured reverse 2 3"];
    let report = trace_until(&lab, args, |report| remarks(report) == expected);
    assert!(report["verdict"] == "inconclusive" && named(&report).is_empty());
    let names = lab.names_file().unwrap();
    run(&lab, "r3", "sysctl -w net.ipv6.icmp.ratelimit=0");
    run(&lab, "r2", "sysctl -w net.ipv6.icmp.ratelimit=0");
    let line =
        format!("bertrace 2001:db8:5::2 -n -c 80 -i 40ms --timeout 1s --names {}", names.display());
    let text = spawn(&lab, "sender", &line).wait(PATIENCE).unwrap().stdout.replace("\n  ", " ");
    assert!(
        text.contains("Loss (forward hops 2 to 4): r1 eth1 -> r4 eth0")
            && text.contains("into r2, r3"),
        "{text}"
    );
}

#[test]
fn on_30_hops_the_lists_reach_the_end_and_a_trace_says_that_it_does_not() {
    let lab = lab(
        "routers = 29\ntraffic-mbps = 0.2\ntransit-args = ['--poll', '300ms']\n[[wire]]\nfrom = 'r27'\nto = 'r28'\nber = 5e-6\ntraffic-mbps = 20",
        "ebpf",
    );
    let is_complete = |report: &Value| {
        all_measured(report)
            && report["verdict"] == "bad-link"
            && all_hops(report).all(|hop| !hop["delay_ms"].is_null())
    };
    let report = trace_until(&lab, "-c 20 --timeout 5s", is_complete);
    assert_eq!((named(&report), all_hops(&report).count()), (vec!["forward 28".into()], 60));
    assert_eq!(hops(&report, "forward")[27]["node_id"], 28);

    let expected = ["not-measured forward 21 30", "not-measured reverse 21 29"];
    let report =
        trace_until(&lab, "--hbh-tlvs none --timeout 5s", |report| remarks(report) == expected);
    assert!(
        report["verdict"] == "inconclusive" && hops(&report, "forward")[27]["source"] == "no-room"
    );
    let report = trace_until(&lab, "-s 300 --timeout 5s", |report| report["received"] != 0);
    assert!(
        named(&report).is_empty()
            && hops(&report, "forward")[27]["source"] == "no-room"
            && has_note(&report, "too small")
    );
}

#[test]
fn a_router_whose_clock_is_off_spoils_no_delay() {
    let mut lab = lab("[[wire]]\nfrom = 'r1'\nto = 'r2'\ndelay = '40ms'\nber = 5e-6", "ebpf");
    stop(&mut lab, "r2", Signal::SIGTERM);
    // The eBPF programs take the time of day from the monotonic clock, which this shifts for the daemon alone.
    let counters = lab.node("r2").unwrap().counters_dir().display();
    let line = format!(
        "unshare --time --monotonic 3600 bertrace transit eth* --node-id 2 --counters-dir {counters} {}",
        QUICK.join(" ")
    );
    let _daemon = spawn(&lab, "r2", &line);
    let report = trace_until(&lab, "--timeout 1s", |report| {
        all_measured(report) && report["verdict"] == "bad-link"
    });
    assert!(
        named(&report) == ["forward 2"] && report["paths"][0]["clocks_differ"] == true,
        "{report:#}"
    );
    let delays = column(&report, "forward", "delay_ms");
    assert!(
        delays
            .as_array()
            .unwrap()
            .iter()
            .all(|delay| (0.0..1000.0).contains(&number(&delay["min"])))
            && number(&delays[1]["min"]) >= 20.0,
        "{delays}"
    );
}

#[test]
fn loss_on_a_full_link_is_congestion_and_on_an_idle_one_is_not() {
    let toml = "routers = 2\nspeed-mbps = 20\ntraffic-mbps = 2\n[[wire]]\nfrom = 'r1'\nto = 'r2'\ntraffic-mbps = 19\nloss = 0.2\n[[wire]]\nfrom = 'r2'\nto = 'r1'\nloss = 0.2";
    let lab = lab(toml, "ebpf");
    let report = trace_until(&lab, "-c 100 -i 5ms --timeout 1s", |report| {
        remarks(report) == ["congestion forward 2 2", "loss reverse 2 2"]
    });
    assert_eq!(report["verdict"], "inconclusive");
    lab.wire("r2", "r1").unwrap().set(|wire| wire.loss = 0.0);
    let report = trace_until(&lab, "-c 100 -i 5ms --timeout 1s", |report| {
        remarks(report) == ["congestion forward 2 2"]
    });
    assert_eq!(report["verdict"], "clean");
}

#[test]
fn a_dead_path_shows_its_last_router_and_the_source_can_be_chosen() {
    let lab = start(&scenario("", "ebpf"), Medium::Veth);
    run(&lab, "sender", "ip address add 2001:db8:1::9/64 dev eth0 nodad");
    assert_eq!(trace(&lab, "-a 2001:db8:1::9 -I eth0 --timeout 30s")["source"], "2001:db8:1::9");
    assert!(
        trace_output(&lab, "-a 2001:db8:1::7").stderr.contains("cannot send from 2001:db8:1::7")
    );
    nft(&lab, "r3", "prerouting", "udp dport 862 drop");
    assert_eq!(
        trace(&lab, "--timeout 1s")["last_router"],
        json!({"hop": 2, "address": "2001:db8:2::2"})
    );
}
