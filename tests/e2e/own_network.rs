//! A host that cannot send, or whose own network changes. No link is to be charged for either.

use bertrace_lab::{Lab, Medium, Process};
use bertrace_netlink::RouteEvents;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::monitor::{events, get, monitor, series, targets, value};
use crate::support::*;

const FAR_ENDS: [&str; 2] = ["198.18.2.2", "2001:db8:2::2"];

fn one_router(engine: &str) -> Lab {
    start(&scenario("routers = 1", engine), Medium::Veth)
}

/// Runs `ip` with each of the commands, which semicolons separate.
fn ip(lab: &Lab, node: &str, commands: &str) {
    let batch = file(&commands.replace(';', "\n"));
    run(lab, node, &format!("ip -batch {}", batch.path().display()));
}

fn page(lab: &Lab) -> String {
    get(lab, "sender", "127.0.0.1:9862", "/metrics")
}

fn of_target(page: &str, metric: &str, target: &str) -> Option<f64> {
    value(page, &format!("bertrace_target_{metric}{{target=\"{target}\"}}"))
}

fn assert_monitor_charges_no_link(page: &str) {
    let lost = series(page, "link_probes_lost_total");
    assert!(lost.len() >= 4 && lost.iter().all(|line| line.ends_with(" 0")), "{lost:#?}");
}

fn assert_trace_charges_no_link(report: &Value) {
    assert_eq!(report["suspects"], json!([]), "{report:#}");
    let mut counted = 0;
    for path in report["paths"].as_array().unwrap() {
        for hop in ["forward", "reverse"].iter().flat_map(|way| path[way].as_array().unwrap()) {
            for loss in [&hop["loss"], &hop["node_loss"]].into_iter().filter(|loss| !loss.is_null())
            {
                assert_eq!(loss["lost"], 0, "{report:#}");
                counted += 1;
            }
        }
    }
    assert!(counted >= 4, "{report:#}");
}

#[test]
fn targets_that_are_switched_off_on_the_monitors_lan_cost_the_others_nothing() {
    let lab = one_router("ebpf");
    let dead: Vec<_> = (100..140)
        .flat_map(|host| [format!("198.18.1.{host}"), format!("2001:db8:1::{host}")])
        .collect();
    let all: Vec<_> = dead.iter().map(String::as_str).chain(FAR_ENDS).collect();
    let file = file(&targets(&lab, &all));
    let monitor = monitor(&lab, "sender", file.path(), "");
    // By then the kernel has given up on each neighbour once, and has been made to ask again.
    wait_until("the dead targets have missed many probes", || {
        let page = page(&lab);
        dead.iter().all(|target| of_target(&page, "probes_unsent_total", target) > Some(50.0))
    });
    let before = page(&lab);
    assert_monitor_charges_no_link(&before);
    for target in FAR_ENDS {
        assert_eq!(of_target(&before, "probes_unsent_total", target), Some(0.0));
        assert!(of_target(&before, "replies_total", target) > Some(40.0), "{before}");
    }
    for target in &dead {
        assert_eq!(of_target(&before, "probes_total", target), Some(0.0), "{target}");
        assert!(events(&lab, &monitor).contains(&format!("raise, unreachable, {target}")));
    }
    for reason in ["no answer to ARP from 198.18.1.100", "neighbour discovery from 2001:db8:1::100"]
    {
        assert!(monitor.output().contains(reason), "{}", monitor.output());
    }

    let _reflector = daemon(&lab, "r1", "bertrace reflect");
    ip(&lab, "r1", "address add 198.18.1.100/24 dev eth0; address add 2001:db8:1::100/64 dev eth0");
    wait_until("the two that were switched on answer", || {
        dead[..2].iter().all(|target| of_target(&page(&lab), "replies_total", target) > Some(0.0))
    });
    assert_monitor_charges_no_link(&page(&lab));
}

#[test]
fn a_trace_to_a_neighbour_that_does_not_answer_says_so() {
    let lab = one_router("ebpf");
    ip(&lab, "sender", "route add 198.18.7.0/24 via 198.18.1.77");
    for (target, neighbour) in [("2001:db8:1::77", "2001:db8:1::77"), ("198.18.7.1", "198.18.1.77")]
    {
        let line = format!("bertrace {target} --json -c 5 -i 20ms --timeout 300ms --poll 100ms");
        let report = report(&spawn(&lab, "sender", &line).wait(PATIENCE).unwrap());
        assert_eq!(
            [&report["verdict"], &report["sent"], &report["unsent"], &report["note_codes"]],
            [&json!("unreachable"), &json!(0), &json!(5), &json!(["unsent"])]
        );
        assert!(has_note(&report, &format!("from {neighbour}. 5 probes")), "{report:#}");
    }
}

#[test]
fn probes_that_the_hosts_own_queue_or_firewall_drops_are_not_lost() {
    let lab = one_router("ebpf");
    let check = |args: &str, cause: &str| {
        let report = trace(&lab, &format!("-c 100 --timeout 20s {args}"));
        let [sent, unsent] = ["sent", "unsent"].map(|key| number(&report[key]) as u64);
        assert!(sent > 0 && unsent > 0 && sent + unsent == 100, "{report:#}");
        assert!(report["received"] == sent && has_note(&report, cause), "{report:#}");
        report
    };
    run(&lab, "sender", "tc qdisc add dev eth0 root tbf rate 100kbit burst 20k limit 3k");
    assert_trace_charges_no_link(&check("-i 2ms", "own send queue was full"));
    run(&lab, "sender", "tc qdisc del dev eth0 root");

    let limit = "udp dport 862 meta length > 1000 limit rate over 1/second burst 5 packets drop";
    nft(&lab, "sender", "output", limit);
    assert_trace_charges_no_link(&check("-i 2ms", "own firewall"));
    // These probes leave in batches.
    run(&lab, "sender", "nft flush ruleset");
    nft(&lab, "sender", "output", limit);
    check("-i 1us --checksum --hbh-tlvs none --ioam off", "own firewall");
}

/// A monitor and a trace for each IP version, which all run on the sender while its network changes.
struct Senders<'a> {
    lab: &'a Lab,
    monitor: Process,
    traces: [Process; 2],
    _targets: tempfile::NamedTempFile,
}

impl<'a> Senders<'a> {
    fn start(lab: &'a Lab, interface: Option<&str>) -> Self {
        let key = interface.map(|name| format!("interface = '{name}'\n")).unwrap_or_default();
        let flag = interface.map(|name| format!("-I {name}")).unwrap_or_default();
        let file =
            file(&targets(lab, &FAR_ENDS).replace("[defaults]\n", &format!("[defaults]\n{key}")));
        let monitor = monitor(lab, "sender", file.path(), "--round 500ms");
        let traces = FAR_ENDS.map(|target| {
            let line = format!(
                "bertrace {target} -v -n --json -c 100000 -i 20ms --timeout 20s --poll 100ms {flag}"
            );
            spawn(lab, "sender", &line)
        });
        let senders = Self { lab, monitor, traces, _targets: file };
        wait_until("the traces run", || {
            senders.traces.iter().all(|trace| trace.log().contains("probing from"))
        });
        senders.wait_for_replies();
        senders
    }

    fn wait_for_replies(&self) {
        for trace in &self.traces {
            wait_until("the trace goes on", || {
                let log = trace.log();
                log.rfind("held back") <= log.rfind("can leave again")
            });
        }
        for target in FAR_ENDS {
            let replies = || of_target(&page(self.lab), "replies_total", target).unwrap_or(0.0);
            let before = replies();
            wait_until("the monitor gets replies", || replies() > before + 12.0);
        }
    }

    /// Runs `ip` with the `commands`, which must stop all probes.
    fn cut_off(&self, commands: &str) {
        let raised = self.monitor.output().len();
        ip(self.lab, "sender", commands);
        wait_until("the monitor says why both targets are unreachable", || {
            self.monitor.output()[raised..].matches("round. This host").count() == 2
        });
    }

    fn finish(self) -> [Value; 2] {
        assert_monitor_charges_no_link(&page(self.lab));
        assert!(
            events(self.lab, &self.monitor).iter().all(|event| event.contains(", unreachable, "))
        );
        self.traces.map(|mut trace| {
            trace.signal(Signal::SIGINT).unwrap();
            let report = report(&trace.wait(PATIENCE).unwrap());
            assert_trace_charges_no_link(&report);
            assert_eq!(
                [&report["verdict"], &report["silent_flows"]],
                [&json!("inconclusive"), &json!([])]
            );
            let codes = report["note_codes"].as_array().unwrap();
            assert!(!codes.contains(&json!("unexplained-loss")), "{report:#}");
            report
        })
    }
}

/// The commands that give the sender the host number `host` on its link, and its routes.
fn sender_up(host: u8) -> String {
    format!(
        "link set eth0 up; address replace 198.18.1.{host}/24 dev eth0; address replace 2001:db8:1::{host}/64 dev eth0;
         route replace 198.18.2.0/24 via 198.18.1.2; route replace 2001:db8:2::/64 via 2001:db8:1::2"
    )
}

/// Joins `eth0` or another `port` of a `node` to the `router_port` of r1, on the network with this number.
fn add_link(lab: &Lab, router_pid: u32, node: &str, port: &str, router_port: &str, network: u8) {
    let router = if node == "sender" { 2 } else { 1 };
    ip(lab, node, &format!("link add {port} type veth peer name {router_port} netns {router_pid}"));
    ip(
        lab,
        "r1",
        &format!(
            "link set {router_port} up; address add 198.18.{network}.{router}/24 dev {router_port};
             address add 2001:db8:{network}::{router}/64 dev {router_port}"
        ),
    );
}

#[test]
fn senders_ride_out_changes_of_their_address_and_their_uplink() {
    let mut lab = one_router("ebpf");
    let router_pid = lab.daemons()["r1"].id();
    add_link(&lab, router_pid, "sender", "eth1", "eth2", 7);
    ip(&lab, "sender", "link set eth1 up");
    ip(
        &lab,
        "reflector",
        "route add 198.18.7.0/24 via 198.18.2.1; route add 2001:db8:7::/64 via 2001:db8:2::1",
    );
    let senders = Senders::start(&lab, None);

    // The IPv6 route stays, and so does a link-local address.
    senders.cut_off("address del 198.18.1.1/24 dev eth0; address del 2001:db8:1::1/64 dev eth0");
    ip(&lab, "sender", &sender_up(9));
    senders.wait_for_replies();

    senders.cut_off(
        "route replace blackhole 198.18.2.0/24; route replace unreachable 2001:db8:2::/64",
    );
    ip(&lab, "sender", &sender_up(9));
    senders.wait_for_replies();

    ip(
        &lab,
        "sender",
        "address add 198.18.7.1/24 dev eth1; address add 2001:db8:7::1/64 dev eth1;
         route replace 198.18.2.0/24 via 198.18.7.2; route replace 2001:db8:2::/64 via 2001:db8:7::2;
         address del 198.18.1.9/24 dev eth0; address del 2001:db8:1::9/64 dev eth0",
    );
    senders.wait_for_replies();
    let [ipv4, ipv6] = senders.finish();
    assert!(has_note(&ipv6, "lost the probes' source address"), "{ipv6:#}");
    for report in [ipv4, ipv6] {
        assert!(has_note(&report, "had no route to the target"), "{report:#}");
        let last_path = report["paths"].as_array().unwrap().last().unwrap();
        assert_eq!(last_path["forward"][0]["ingress_name"], "eth2", "{report:#}");
    }
}

#[test]
fn senders_ride_out_an_interface_that_goes_down_or_is_made_anew() {
    let mut lab = one_router("userspace");
    let router_pid = lab.daemons()["r1"].id();
    let senders = Senders::start(&lab, Some("eth0"));
    senders.cut_off("link set eth0 down");
    ip(&lab, "sender", &sender_up(1));
    senders.wait_for_replies();

    senders.cut_off("link del eth0");
    add_link(&lab, router_pid, "sender", "eth0", "eth0", 1);
    ip(&lab, "sender", &sender_up(1));
    senders.wait_for_replies();
    for report in senders.finish() {
        assert!(has_note(&report, "lost the interface"), "{report:#}");
        let last_path = report["paths"].as_array().unwrap().last().unwrap();
        assert_eq!(last_path["reverse"][1]["ingress_name"], "eth0", "{report:#}");
    }
}

#[test]
fn a_port_without_carrier_is_named_as_the_cause() {
    let lab = one_router("ebpf");
    ip(&lab, "r1", "link set eth0 down");
    let mut last = serde_json::Value::Null;
    wait_until("the kernel has noticed", || {
        last = report(&trace_output(&lab, "--timeout 300ms"));
        has_note(&last, "had no carrier")
    });
    assert_eq!(named(&last), ["forward 1"], "{last:#}");
    assert_eq!(last["suspects"][0]["reason_code"], "no-carrier");
}

on_each_engine!(a_router_a_reflector_and_an_exporter_go_on_when_their_link_is_made_anew);
fn a_router_a_reflector_and_an_exporter_go_on_when_their_link_is_made_anew(engine: &str) {
    let mut lab = one_router(engine);
    let router_pid = lab.daemons()["r1"].id();
    let _collector = daemon(&lab, "sender", "bertrace collect --allow 2001:db8::/32");
    restart_reflector(
        &mut lab,
        "--listen [2001:db8:2::2]:862 --export 2001:db8:1::1 --export-source 2001:db8:2::2",
    );
    let mut reflector = lab.daemons().remove("reflector").unwrap();
    ip(&lab, "reflector", "link del eth0");
    for complaint in ["nothing can arrive at [2001:db8:2::2]:862", "cannot export to"] {
        reflector.wait_for(complaint, PATIENCE).unwrap();
    }

    add_link(&lab, router_pid, "reflector", "eth0", "eth1", 2);
    ip(
        &lab,
        "reflector",
        "link set eth0 up; address add 2001:db8:2::2/64 dev eth0; route add 2001:db8:1::/64 via 2001:db8:2::1",
    );
    for relief in ["can be reached again", "works again"] {
        reflector.wait_for(relief, PATIENCE).unwrap();
    }
    let report = trace_until(&lab, "--dex", |report| {
        wrote(report) == Wrote::Both
            && column(report, "forward", "ingress_name") == json!(["eth0", "eth0"])
    });
    assert_eq!(hops(&report, "reverse")[0]["ingress_name"], "eth1");
    wait_until("the collector has records", || {
        number(&status(&lab, "sender", "collect")["inputs"]["used"]) > 0.0
    });
}

#[test]
fn each_kind_of_change_to_the_way_out_is_announced_and_a_flood_of_them_ends() {
    let lab = start(&scenario(PLAIN_ROUTER, "ebpf"), Medium::Veth);
    let mut events = lab.node("sender").unwrap().run(RouteEvents::open).unwrap().unwrap();
    let flood = (0..2000).map(|number| format!("route add 2001:db8:f::{number}/128 dev eth0"));
    for change in [
        "route add 198.18.99.0/24 dev eth0",
        &flood.collect::<Vec<_>>().join(";"),
        "route add 2001:db8:99::/64 dev eth0",
        "address add 198.18.98.1/32 dev eth0",
        "link set eth0 mtu 1400",
    ] {
        wait_until("the notices have ended", || !events.has_changed());
        ip(&lab, "sender", change);
        assert!(events.has_changed(), "{change}");
    }
}
