//! Faults that come and go, as `trace`, `monitor` and `status` tell of them.

use bertrace_lab::{Lab, Medium};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::operator::*;
use crate::support::*;

on_each_engine!(
    a_dying_optic_is_named_by_the_trace_and_the_monitor,
    a_steady_fault_is_measured_between_losses_of_carrier,
    two_outages_without_errors_have_their_place_and_are_not_clean,
);

const RAISE: &str = "raise r1 eth1 -> r2 eth0";
const CLEAR: &str = "clear r1 eth1 -> r2 eth0";
const ONE_WIRE: &str = "routers = 2\n[[wire]]\nfrom = 'r1'\nto = 'r2'";

/// A lab in which a second of clean traffic ends an alarm, as half a minute does at 10 Gb/s.
fn lab_that_recovers_quickly(toml: &str) -> Lab {
    let config = file("[[interface]]\nraise = 1e-6\nreuse = 5e-7");
    let mut scenario = scenario(toml, "ebpf");
    scenario.transit_args.extend(["--config".into(), config.path().display().to_string()]);
    start(&scenario, Medium::Wires)
}

/// What a router's daemon knows of its end of the link between r1 and r2.
fn port(lab: &Lab, router: &str) -> Value {
    let name = if router == "r1" { "eth1" } else { "eth0" };
    let status = status(lab, router, "transit");
    let mut ports = status["interfaces"].as_array().into_iter().flatten();
    ports.find(|port| port["interface"] == name).cloned().unwrap_or_default()
}

fn set_carrier(lab: &Lab, carrier: bool) {
    lab.wire("r1", "r2").unwrap().set(|wire| wire.carrier = carrier);
    wait_until("both ends have noticed", || {
        ["r1", "r2"].iter().all(|router| port(lab, router)["carrier"] == carrier)
    });
}

fn has_suspect(report: &Value, cause: &str) -> bool {
    report["suspects"].as_array().unwrap().iter().any(|suspect| {
        suspect["cause"] == cause && suspect["direction"] == "forward" && suspect["hop"] == 2
    })
}

fn a_dying_optic_is_named_by_the_trace_and_the_monitor(engine: &str) {
    // The errors last for one poll, and the next finds the link down.
    let schedule = "[wire.schedule]\nevery = '2s'
        phases = [{ for = '1800ms' }, { for = '100ms', ber = 1e-5 }, { for = '100ms', carrier = false }]";
    let lab = lab(&format!("{ONE_WIRE}\n{schedule}"), engine);
    let monitor = Monitor::start(&lab);
    trace_until(&lab, "", |report| has_suspect(report, "link-errors"));
    // From now on, no trace may miss it.
    trace_until(&lab, "", |report| {
        assert_eq!(report["verdict"], "bad-link", "{report:#}");
        has_suspect(report, "link-errors") && has_suspect(report, "flapping")
    });
    wait_until("the monitor has both alarms", || {
        ["link-errors", "flapping"]
            .iter()
            .all(|cause| monitor.changes(cause).contains(&RAISE.into()))
    });
    assert_eq!(monitor.changes("link-errors"), [RAISE]);

    lab.wire("r1", "r2").unwrap().stop_schedule();
    set_carrier(&lab, true);
    let text = trace_text(&lab, "");
    assert_says_all(&text, &["r1 eth1 -> r2 eth0: it is flapping, with ", "History: last errors "]);
}

fn a_steady_fault_is_measured_between_losses_of_carrier(engine: &str) {
    // No three polls in a row find the link unchanged.
    let schedule = "[wire.schedule]\nevery = '200ms'
        phases = [{ for = '180ms' }, { for = '20ms', carrier = false }]";
    let lab = lab(&format!("{ONE_WIRE}\nber = 1e-6\n{schedule}"), engine);
    trace_until(&lab, "-c 20", |report| {
        let ber = report["paths"][0]["forward"][1]["ber"]["value"].as_f64();
        has_suspect(report, "link-errors")
            && has_suspect(report, "flapping")
            && ber.is_some_and(|ber| within(ber, 1e-6, 0.5))
    });
}

fn two_outages_without_errors_have_their_place_and_are_not_clean(engine: &str) {
    let lab = lab("routers = 2", engine);
    trace_until(&lab, "", |report| report["verdict"] == "clean");
    let line = format!("bertrace {} -c 100000 -i 50ms", trace_args(&lab));
    let mut traces = ["--json", ""].map(|view| spawn(&lab, "sender", &format!("{line} {view}")));
    for _ in 0..2 {
        wait_for_probes(&lab, "r1", "sender", 30);
        set_carrier(&lab, false);
        wait_for_probes(&lab, "sender", "r1", 20);
        set_carrier(&lab, true);
    }
    wait_for_probes(&lab, "r1", "sender", 80);
    for trace in &mut traces {
        trace.signal(Signal::SIGINT).unwrap();
    }
    let [json, text] = traces.map(|trace| trace.wait(PATIENCE).unwrap());

    let report = report(&json);
    assert_eq!(report["verdict"], "inconclusive", "{report:#}");
    assert_eq!(hops(&report, "forward")[1]["ingress_port"]["recent_carrier_losses"], 2);
    let remarks = findings(&report, "remarks");
    assert!(remarks.contains(&"forward 2 loss-without-carrier".into()), "{remarks:?}");
    assert!(remarks.iter().all(|remark| remark.contains(" 2 ")), "{remarks:?}");
    assert_says_all(
        &text.stdout,
        &[
            "Carrier (forward hop 2, reverse hop 2): r1 eth1 -> r2 eth0: 2 carrier losses",
            "lost its carrier during the test",
        ],
    );
}

#[test]
fn bursts_give_one_lasting_alarm_with_the_time_of_the_last_error() {
    let schedule = "[wire.schedule]\nevery = '4s'\nphases = [{ for = '300ms', ber = 2e-5 }]";
    let lab = lab_that_recovers_quickly(&format!("{ONE_WIRE}\n{schedule}"));
    let monitor = Monitor::start(&lab);
    // An alarm is held once it has returned.
    let is_held = |report: &Value| findings(report, "suspects") == ["forward 2 recurring-errors"];
    trace_until(&lab, "", is_held);
    wait_until("the monitor has it", || !monitor.changes("link-errors").is_empty());
    // The first burst can cost the probes for the names. The event is checked to be of the damaged link.
    let changes = monitor.changes("link-errors");
    assert!(changes.len() == 1 && changes[0].starts_with("raise "), "{changes:?}");

    let stays_bad_until = |ready: &dyn Fn(&Value) -> bool| {
        trace_until(&lab, "", |report| {
            assert_eq!(named(report), ["forward 2"], "{report:#}");
            ready(report)
        })
    };
    for _ in 0..2 {
        stays_bad_until(&|report| findings(report, "suspects") == ["forward 2 crc-errors"]);
        let report = stays_bad_until(&is_held);
        let age = &hops(&report, "forward")[1]["ingress_port"]["history"]["last_error_s"];
        let reason = format!("its errors come and go, last {} s ago", number(age));
        assert_eq!(report["suspects"][0]["reason"], reason);
    }
    assert_eq!(monitor.changes("link-errors"), changes);
    assert!(monitor.link_metric("link_last_error_age_seconds", "r2 eth0").is_some());
}

#[test]
fn a_cable_that_comes_back_clean_but_slower_is_not_called_healthy() {
    const FALL: &str = "runs at 100 Mb/s, and ran at 1 Gb/s earlier";
    let lab = lab_that_recovers_quickly(&format!("{ONE_WIRE}\nspeed-mbps = 1000\nber = 5e-6"));
    let monitor = Monitor::start(&lab);
    wait_until("the alarm is raised", || monitor.changes("link-errors") == [RAISE]);
    set_carrier(&lab, false);
    lab.wire("r1", "r2").unwrap().set(|wire| {
        wire.ber = 0.0;
        wire.speed_mbps = 100;
    });
    set_carrier(&lab, true);

    wait_until("the alarm is cleared", || monitor.changes("link-errors") == [RAISE, CLEAR]);
    assert_says_all(monitor.events("link-errors")[1]["reason"].as_str().unwrap(), &[FALL]);
    assert_eq!(monitor.link_metric("link_speed_fell", "r2 eth0"), Some(1.0));
    assert_says_all(
        &trace_text(&lab, ""),
        &[
            "100M fell bounced",
            "Speed (forward hop 2, reverse hop 2): r1 eth1",
            FALL,
            "Replace the cable",
        ],
    );
    let status = printed(&lab, "r2", "bertrace status");
    assert_says_all(&status, &["the speed has fallen from 1 Gb/s to 100 Mb/s"]);
}

#[test]
fn a_later_trace_and_status_tell_of_past_trouble_until_it_is_cleared() {
    let lab = lab_that_recovers_quickly(&format!("{ONE_WIRE}\nber = 5e-6"));
    wait_until("the alarm is raised", || port(&lab, "r2")["anomalous"] == true);
    damage(&lab, "r1", "r2", 0.0);
    set_carrier(&lab, false);
    set_carrier(&lab, true);
    let report = trace_until(&lab, "", |report| report["verdict"] == "clean");
    assert_eq!(
        findings(&report, "remarks"),
        ["forward 2 carrier-losses", "forward 2 past-trouble", "reverse 2 carrier-losses"]
    );
    let history = &hops(&report, "forward")[1]["ingress_port"]["history"];
    // The wire may have had errors before the daemon's first poll.
    let counted = lab.wire("r1", "r2").unwrap().counts().crc_errors as f64;
    assert!((3.0..=counted).contains(&number(&history["errors_day"])), "{history}");
    let errors = format!("{} errors", history["errors_day"]);
    assert_says_all(
        &trace_text(&lab, ""),
        &["History (forward hop 2): r1 eth1 -> r2 eth0: last errors ", &errors, "1 carrier loss"],
    );
    assert_says_all(&printed(&lab, "r2", "bertrace status"), &[&errors, "1 carrier loss"]);

    run(&lab, "r2", "bertrace clear eth0");
    run(&lab, "r1", "bertrace clear eth1");
    trace_until(&lab, "", |report| {
        report["verdict"] == "clean" && findings(report, "remarks").is_empty()
    });
    let status = printed(&lab, "r2", "bertrace status");
    assert!(!says(&status, &errors) && !says(&status, "carrier loss"), "{status}");
}
