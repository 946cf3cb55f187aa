use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn mutate(input: &mut Vec<u8>, rng: &mut ChaCha8Rng) {
    let Some(last) = input.len().checked_sub(1) else { return };
    // Headers are at the front.
    let reach = *[128, 512, usize::MAX].choose(rng).unwrap();
    let (at, other) = (rng.random_range(0..=last.min(reach)), rng.random_range(0..=last));
    match rng.random_range(0..10) {
        0 => input.truncate(other),
        1 => input.insert(at, rng.random()),
        2 => _ = input.remove(at),
        3 => input[at] = input[other],
        4 | 5 => input[at] = *[0, 1, 4, 0x7F, 0x80, 0xFF].choose(rng).unwrap(),
        _ => input[at] ^= 1 << rng.random_range(0..8),
    }
}

fn holds(rule: Rule, tries: usize) {
    let findings = Path::new(env!("CARGO_MANIFEST_DIR")).join("findings").join(rule.name);
    for finding in std::fs::read_dir(findings).into_iter().flatten() {
        (rule.check)(&std::fs::read(finding.unwrap().path()).unwrap());
    }
    let (seeds, mut rng) = ((rule.seeds)(), ChaCha8Rng::seed_from_u64(1));
    let passed = (0..tries).filter(|_| {
        let mut input = seeds.choose(&mut rng).unwrap().clone();
        (0..rng.random_range(1..4)).for_each(|_| mutate(&mut input, &mut rng));
        std::panic::catch_unwind(|| (rule.check)(&input)).unwrap_or_else(|_| panic!("{input:02x?}"))
    });
    let passed = passed.count();
    assert!(passed > tries / 20, "only {passed} of {tries} inputs got past the first checks");
}

#[test]
fn transit() {
    holds(TRANSIT, 100_000);
}

#[test]
fn request() {
    holds(REQUEST, 30_000);
}

#[test]
fn reply() {
    holds(REPLY, 1000);
}

#[test]
fn ipfix() {
    holds(IPFIX, 3000);
}

#[test]
fn capture() {
    holds(CAPTURE, 1000);
}

#[test]
fn config() {
    holds(CONFIG, 1000);
}

#[test]
fn counters() {
    holds(COUNTERS, 3000);
}
