//! What is said of suspects, and of the links that are not blamed.

use super::*;
use bertrace_analysis::report::RemarkKind;
use bertrace_wire::port_records::pages::Caveat;

fn remarks(report: &Report) -> Vec<(RemarkKind, usize, usize)> {
    let forward = report.remarks.iter().filter(|remark| remark.direction == Direction::Forward);
    forward.map(|remark| (remark.kind, remark.first_hop, remark.hop)).collect()
}

fn long() -> SenderSettings {
    SenderSettings { count: 100, ..SenderSettings::default() }
}

#[test]
fn loss_without_errors_is_congestion_only_on_a_busy_link() {
    for (load, kind, verdict) in [
        (950_000, RemarkKind::Congestion, Verdict::Clean),
        (300_000, RemarkKind::Loss, Verdict::Inconclusive),
    ] {
        let mut network = Network::new(3);
        let link = network.link(Direction::Forward, 3);
        link.loss = 0.2;
        link.port.utilisation[0] = load;
        let report = network.run(long(), deliver);
        assert_eq!((report.verdict, remarks(&report)), (verdict, vec![(kind, 3, 3)]));
        network.link(Direction::Forward, 3).set_word(BAD);
        assert_eq!(remarks(&network.run(long(), deliver)), []);
    }
}

#[test]
fn a_bad_link_among_routers_without_bertrace_is_a_span_with_loss_and_no_suspect() {
    let mut network = Network::new(4);
    network.routers[1].node = None;
    network.routers[2].node = None;
    network.link(Direction::Forward, 3).ber = 2e-5;
    let report = network.run(long(), deliver);
    assert_eq!(
        (report.verdict, remarks(&report)),
        (Verdict::Inconclusive, vec![(RemarkKind::NotMeasured, 2, 3), (RemarkKind::Loss, 2, 4)])
    );
    assert!(report.remarks[0].next_step.contains("bertrace transit"));
}

#[test]
fn with_checksums_loss_at_the_far_end_may_be_anybodys_damage() {
    let mut network = Network::new(3);
    network.link(Direction::Forward, 2).corruption =
        Some(network::Corruption { ber: 2e-5, tail: Some(400) });
    let report = network.run(SenderSettings { count: 100, ..checksummed() }, deliver);
    assert_eq!(
        (report.verdict, remarks(&report)),
        (Verdict::Inconclusive, vec![(RemarkKind::Loss, 4, 4)])
    );
    assert!(report.residual.forward.ber.is_none() && has_note(&report, Note::ChecksumsKept));
}

#[test]
fn the_same_errors_on_the_next_links_are_passed_on_only_where_fec_is_clean() {
    let mut network = Network::new(5);
    // 2.1e-9 three times, then a hundred times as much, a clean link, and 2.1e-9 again.
    for (hop, word) in [(1, BAD), (2, BAD), (3, BAD), (4, BAD - 2), (6, BAD)] {
        network.link(Direction::Forward, hop).set_word(word);
    }
    assert!(network.trace().suspects.iter().all(|suspect| !suspect.is_tentative()));
    for hop in 1..=6 {
        network.link(Direction::Forward, hop).set_caveat(Caveat::PassedOn);
    }
    network.link(Direction::Forward, 1).set_word(BAD);
    let suspects = network.trace().suspects;
    assert_eq!(
        suspects.iter().map(|suspect| suspect.passed_on_from).collect::<Vec<_>>(),
        [None, Some(1), Some(1), None, None]
    );
    // 12,144 bits in a frame.
    assert!((suspects[0].frame_loss.unwrap() / 2.550_21e-5 - 1.0).abs() < 1e-4);
    assert!(
        suspects[0].next_step.contains("receive power")
            && suspects[1].next_step.starts_with("Fix hop 1")
    );
}

#[test]
fn too_little_evidence_says_how_much_more_is_needed() {
    let mut network = Network::new(1);
    network.link(Direction::Forward, 2).set_word(BAD & 0x7FFF_FFFF);
    let report = network.run(SenderSettings::default(), |network, reply| {
        network.link(Direction::Forward, 1).set_word(if [9, 14].contains(&sequence(&reply)) {
            BAD
        } else {
            CLEAN
        });
        vec![(reply, 0)]
    });
    assert!(report.verdict == Verdict::Inconclusive && has_note(&report, Note::UnconfirmedAlarm));
    let steps: Vec<_> = report.remarks.iter().map(|remark| &remark.next_step[..]).collect();
    assert_eq!(
        steps,
        [
            "Trace again with -c 55.",
            "If that is above the node's threshold, about 5e9 bits on the link will raise the alarm: 5 s at 1 Gb/s. With a reflector at the far end, `--prove 6e-10` sends them."
        ]
    );
}

#[test]
fn hops_past_the_end_of_a_trace_are_short_of_room_and_not_of_bertrace() {
    let mut network = Network::new(24);
    network.link(Direction::Forward, 20).set_word(BAD);
    let report = network
        .run(SenderSettings { lists: Some(Vec::new()), ..SenderSettings::default() }, deliver);
    assert_eq!(
        (named(&report), remarks(&report)),
        (vec![(Direction::Forward, 20)], vec![(RemarkKind::NotMeasured, 21, 25)])
    );
    assert_eq!(report.paths[0].forward[20].source, HopSource::NoRoom);
    assert!(
        has_note(&report, Note::TraceOverflowed)
            && has_note(&report, Note::IoamTraceOnly)
            && report.paths[0].forward[0].is_unbounded()
    );
}

#[test]
fn a_high_upper_bound_without_an_alarm_is_not_clean() {
    let mut network = Network::new(2);
    let without_alarm = BAD & (u32::MAX >> 1);
    network.link(Direction::Forward, 2).set_word(without_alarm);
    network.link(Direction::Forward, 2).set_caveat(Caveat::AtMost);
    let report = network.trace();
    assert_eq!(remarks(&report), [(RemarkKind::FewErrors, 2, 2)]);
    assert_eq!(report.verdict, Verdict::Inconclusive);
}

#[test]
fn a_link_that_one_path_proves_bad_is_not_said_to_be_only_possibly_bad() {
    let mut network = Network::new(2);
    // The second flow reaches the first router by another link, which is healthy.
    let mut route = network.routes[0].clone();
    route.forward[0] = network.add_link(Some(0));
    network.routes.push(route);
    network.link(Direction::Forward, 1).set_word(BAD);
    network.link(Direction::Forward, 2).set_word(BAD);
    network.link(Direction::Forward, 2).set_caveat(Caveat::PassedOn);
    let conclusion = network.trace().conclusion();
    let titles: Vec<_> =
        conclusion.iter().map(|line| line.text.split(':').next().unwrap()).collect();
    assert_eq!(
        titles,
        [
            "Bad link (path 1; forward hop 1)",
            "Possibly bad link (path 1; forward hop 2)",
            "Bad link (path 2; forward hop 2)"
        ]
    );
}
