//! One-way delays between clocks that differ.

use crate::report::{Hop, Path, Spread};

/// Under this many milliseconds, an impossible delay is the noise of taking the times.
const CLOCK_NOISE: f64 = 0.05;

/// Whether a one-way delay can be true, in a test whose longest `round_trip` is known.
pub(crate) fn is_possible(delay: &Spread, round_trip: Option<f64>) -> bool {
    delay.min > -CLOCK_NOISE
        && round_trip.is_none_or(|round_trip| delay.min < round_trip + CLOCK_NOISE)
}

/// An offset between two clocks cancels in the sum of a link's two directions.
pub(crate) fn correct(path: &mut Path, round_trip: Option<f64>) {
    let mut delays = path.forward.iter().chain(&path.reverse).filter_map(|hop| hop.delay_ms);
    path.clocks_differ = !delays.all(|delay| is_possible(&delay, round_trip));
    if !path.clocks_differ {
        return;
    }
    // A node's name here is its ID; the two ends have none but their place.
    let names = |hops: &[Hop], [start, end]: [u64; 2]| {
        let routers =
            hops[..hops.len().saturating_sub(1)].iter().map(|hop| hop.node_id.map(u64::from));
        [Some(start)].into_iter().chain(routers).chain([Some(end)]).collect::<Vec<_>>()
    };
    let (out, back) = (
        names(&path.forward, [u64::MAX, u64::MAX - 1]),
        names(&path.reverse, [u64::MAX - 1, u64::MAX]),
    );
    let forward: Vec<_> = path.forward.iter_mut().map(|hop| hop.delay_ms.take()).collect();
    let reverse: Vec<_> = path.reverse.iter_mut().map(|hop| hop.delay_ms.take()).collect();
    if !(path.complete.forward && path.complete.reverse) || forward.is_empty() || reverse.is_empty()
    {
        return;
    }
    for (index, link) in out.windows(2).enumerate().filter(|(_, link)| !link.contains(&None)) {
        let Some(mirror) = back.windows(2).position(|other| other == [link[1], link[0]]) else {
            continue;
        };
        let half = forward[index].zip(reverse[mirror]).map(|(one, other)| Spread {
            min: one.min.midpoint(other.min),
            mean: one.mean.midpoint(other.mean),
            max: one.max.midpoint(other.max),
        });
        (path.forward[index].delay_ms, path.reverse[mirror].delay_ms) = (half, half);
    }
}
