//! Link aggregation, on a real bond.

use bertrace_lab::Medium;
use serde_json::json;

use crate::guest::in_guest;
use crate::support::*;

#[test]
fn a_micro_session_leaves_and_returns_by_the_chosen_member() {
    in_guest(micro_sessions);
}

/// The bond's own hash would put all of this on one member.
fn micro_sessions() {
    let mut lab = start(&scenario("routers = 0", "ebpf"), Medium::Veth);
    restart_reflector(&mut lab, "--member-id m1=71");
    let reflector = lab.daemons()["reflector"].id();
    for member in ["m0", "m1"] {
        run(
            &lab,
            "sender",
            &format!("ip link add {member} type veth peer name {member} netns {reflector}"),
        );
    }
    for (node, host) in [("sender", 1), ("reflector", 2)] {
        run(&lab, node, "ip link add lag type bond mode balance-xor");
        for member in ["m0", "m1"] {
            run(&lab, node, &format!("ip link set {member} master lag"));
        }
        run(&lab, node, &format!("ip address add 198.19.0.{host}/24 dev lag"));
        run(&lab, node, &format!("ip address add 2001:db8:99::{host}/64 dev lag nodad"));
        run(&lab, node, "ip link set lag up");
    }
    let octets_of = |member: &str| {
        let link: serde_json::Value =
            serde_json::from_str(&run(&lab, "sender", &format!("ip -s -j link show {member}")))
                .unwrap();
        ["tx", "rx"].map(|side| link[0]["stats64"][side]["bytes"].as_u64().unwrap())
    };
    for (target, member) in
        ["198.19.0.2", "2001:db8:99::2"].into_iter().flat_map(|target| [(target, 0), (target, 1)])
    {
        let line =
            format!("bertrace {target} --json -c 50 -i 10ms --timeout 30s --member m{member}");
        let before = ["m0", "m1"].map(octets_of);
        let report = report(&spawn(&lab, "sender", &line).wait(PATIENCE).unwrap());
        assert_eq!(
            [&report["received"], &json!(has_note(&report, "another member"))],
            [&json!(50), &json!(false)],
            "{report:#}"
        );
        assert_eq!(report["reflector"]["member"]["reflector_id"] == 71, member == 1);
        for (index, after) in ["m0", "m1"].map(octets_of).into_iter().enumerate() {
            let grown = [0, 1].map(|side| after[side] - before[index][side]);
            assert!(
                grown.iter().all(|&octets| if index == member {
                    octets > 64_000
                } else {
                    octets < 16_000
                }),
                "{target} m{index}: {grown:?}"
            );
        }
    }
    let refused =
        spawn(&lab, "sender", "bertrace 198.19.0.2 --member eth0").wait(PATIENCE).unwrap();
    assert!(refused.stderr.contains("is no member"), "{refused:?}");
    let line =
        "bertrace 198.19.0.2 --json -c 1 --timeout 200ms --member m0 --reflector-member-id 71";
    assert_eq!(report(&spawn(&lab, "sender", line).wait(PATIENCE).unwrap())["received"], 0);
}
