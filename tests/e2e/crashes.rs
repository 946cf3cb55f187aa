//! The router's daemon killed, frozen and overloaded.

use bertrace_lab::{Lab, Medium};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::stream::Stream;
use crate::support::*;

const ROUNDS: usize = 100;

on_each_engine!(a_hundred_crashes_cost_other_traffic_nothing);

fn bare_router() -> (Lab, Stream) {
    let mut lab = start(&scenario(PLAIN_ROUTER, "auto"), Medium::Veth);
    lab.daemons().clear();
    let stream = Stream::new(&lab);
    (lab, stream)
}

/// Interfaces that the daemon acts on come, change their names and go.
fn churn(lab: &Lab, round: usize) {
    let steps = match round % 2 {
        0 => "link add eth7 up type veth peer name eth8\nlink set eth8 name eth9\nlink set eth9 up",
        _ => "link del eth7",
    };
    let steps = file(steps);
    run(lab, "r1", &format!("ip -batch {}", steps.path().display()));
}

fn a_hundred_crashes_cost_other_traffic_nothing(engine: &str) {
    let ((mut lab, mut stream), config, mut memory) = (bare_router(), file(""), Vec::new());
    // The kernel drops packets for an instant while it adds this, whoever asks for it.
    for device in ["eth0", "eth1"] {
        run(&lab, "r1", &format!("tc qdisc add dev {device} clsact"));
    }
    stream.during(|| {
        for round in 0..ROUNDS {
            // Dropping it is `kill -9`.
            lab.daemons().clear();
            let hook = ["clsact", "tcx", "clsact"][round % 3];
            let args = format!(
                "eth* --engine {engine} --tc-hook {hook} --config {}",
                config.path().display()
            );
            start_transit(&mut lab, &args);
            churn(&lab, round);
            std::fs::write(&config, format!("window = '{}s'", 10 + round)).unwrap();
            let daemon = lab.daemons().get_mut("r1").unwrap();
            assert!(reload(daemon).contains("reloaded"));
            memory.push(megabytes(daemon, "RssAnon"));
        }
    });
    let filters = ["eth0 ingress", "eth1 egress"]
        .map(|side| run(&lab, "r1", &format!("tc filter show dev {side}")));
    assert!(
        filters.iter().all(
            |filters| filters.matches("direct-action").count() == usize::from(engine == "ebpf")
        ),
        "{filters:?}"
    );
    stop(&mut lab, "r1", Signal::SIGTERM);
    stream.wait_until("all other traffic has arrived", |seen| seen.ordinary == seen.sent);

    let (seen, growth) = (&stream.seen, memory[ROUNDS - 1] - memory[0]);
    let lost = seen.sent - seen.probes;
    println!(
        "{engine}: {lost} of {} probes lost, {} filled; memory grew by {growth:.2} MB",
        seen.sent, seen.traced
    );
    // Those that are in the queue when its owner dies are lost, and on a busy machine more wait.
    assert!(lost <= if engine == "ebpf" { 0 } else { seen.sent / 2 }, "{seen:?}");
    assert!(seen.traced as usize > ROUNDS && growth < 2.0, "{seen:?} {memory:?}");
}

#[test]
fn what_a_crash_has_left_writes_nothing_and_any_successor_removes_it() {
    let (mut lab, mut stream) = bare_router();
    for successor in ["--tc-hook tcx", "--tc-hook clsact", "--engine userspace"] {
        start_transit(&mut lab, "eth* --tc-hook clsact");
        lab.daemons().clear();
        let filters = |lab: &Lab| {
            run(lab, "r1", "tc filter show dev eth1 ingress")
                + &run(lab, "r1", "tc filter show dev eth1 egress")
        };
        assert_eq!(filters(&lab).matches("direct-action").count(), 2);
        wait_until("a probe passes untouched", || {
            let traced = stream.seen.traced;
            stream.step(1);
            stream.wait_until("it has arrived", |seen| seen.probes == seen.sent);
            stream.seen.traced == traced
        });
        start_transit(&mut lab, &format!("eth0 {successor}"));
        let counted = stream.seen.counted;
        stream.step(5);
        stream.wait_until("the successor has filled them", |seen| seen.counted == counted + 5);
        stop(&mut lab, "r1", Signal::SIGTERM);
        assert_eq!(filters(&lab), "", "{successor}");
    }
}

#[test]
fn filters_that_somebody_removes_come_back() {
    let (mut lab, mut stream) = bare_router();
    start_transit(&mut lab, "eth* --tc-hook clsact");
    run(&lab, "r1", "tc qdisc del dev eth0 clsact");
    run(&lab, "r1", "tc filter del dev eth1 egress");
    let filters = |lab: &Lab| {
        let sides = ["eth0 ingress", "eth0 egress", "eth1 ingress", "eth1 egress"];
        let filters = sides.map(|side| run(lab, "r1", &format!("tc filter show dev {side}")));
        filters.map(|filters| filters.matches("direct-action").count())
    };
    wait_until("each side has one filter", || filters(&lab) == [1; 4]);
    stream.step(5);
    stream.wait_until("they have filled the probes", |seen| seen.counted == 5);
    stop(&mut lab, "r1", Signal::SIGTERM);
    assert!(!run(&lab, "r1", "tc qdisc").contains("clsact"));
}

#[test]
fn a_frozen_queue_holds_up_only_probes_and_only_until_it_is_full() {
    let (mut lab, mut stream) = bare_router();
    start_transit(&mut lab, "eth* --engine userspace --export ::1");
    let daemon = lab.daemons().get_mut("r1").unwrap();
    daemon.signal(Signal::SIGSTOP).unwrap();
    (0..30).for_each(|_| stream.step(50));
    stream.wait_until("the rest has passed", |seen| {
        seen.ordinary == 1500 && seen.probes >= 1500 - 1024
    });
    daemon.signal(Signal::SIGCONT).unwrap();
    stream.wait_until("those that waited have passed", |seen| seen.probes == 1500);
}

#[test]
fn a_frozen_daemons_readings_go_out_as_no_reading() {
    let mut lab = lab("routers = 1", "ebpf");
    trace_until(&lab, "", all_measured);
    lab.daemons().get_mut("r1").unwrap().signal(Signal::SIGSTOP).unwrap();
    let report = trace_until(&lab, "", |report| report["verdict"] == "inconclusive");
    assert_eq!((wrote(&report), &hops(&report, "forward")[0]["ber"]), ([true; 2], &json!(null)));
    assert_eq!(status(&lab, "r1", "transit")["answers"], false);
}

#[test]
fn several_queues_keep_a_flow_in_order() {
    let (mut lab, mut stream) = bare_router();
    start_transit(&mut lab, "eth* --engine userspace --queues 3");
    let queues = run(&lab, "r1", "cat /proc/net/netfilter/nfnetlink_queue");
    for _ in 0..10 {
        stream.step(200);
        stream.wait_until("all have their entries", |seen| seen.counted == seen.sent);
    }
    assert_eq!(
        (queues.lines().count(), stream.seen.reordered, stream.seen.count_restarts),
        (3, 0, 0)
    );
}
