//! Running figures: times, and loss.

use crate::report::{Loss, Spread};

/// The least, sum and greatest of some nanoseconds.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Times {
    count: u64,
    min: i64,
    sum: i128,
    max: i64,
}

impl Times {
    pub fn add(&mut self, nanos: i64) {
        self.absorb(&Self { count: 1, min: nanos, sum: nanos.into(), max: nanos });
    }

    pub fn absorb(&mut self, other: &Self) {
        if self.count == 0 {
            *self = *other;
        } else if other.count > 0 {
            let (min, max) = (self.min.min(other.min), self.max.max(other.max));
            *self = Self { count: self.count + other.count, min, sum: self.sum + other.sum, max };
        }
    }

    pub fn milliseconds(&self) -> Option<Spread> {
        let mean = self.sum.checked_div(self.count.into())?;
        Some(Spread {
            min: self.min as f64 / 1e6,
            mean: mean as f64 / 1e6,
            max: self.max as f64 / 1e6,
        })
    }
}

/// Loss between two points, from their counts of one test's packets.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LossMeter {
    last: Option<[u64; 2]>,
    total: Loss,
}

impl LossMeter {
    /// `from_start` says that both points have counted every packet since the test began.
    pub fn add(&mut self, counts: [u64; 2], from_start: bool) {
        let last = self.last.replace(counts).or(from_start.then_some([0, 0]));
        let growth = last
            .and_then(|last| counts[0].checked_sub(last[0]).zip(counts[1].checked_sub(last[1])));
        // A count that did not grow belongs to a node that restarted, or forgot the test.
        if let Some((sent @ 1.., arrived @ 1..)) = growth.filter(|(sent, arrived)| arrived <= sent)
        {
            self.total.absorb(Loss { sent, lost: sent - arrived });
        }
    }

    pub fn absorb(&mut self, other: &Self) {
        self.total.absorb(other.total);
    }

    /// A meter that goes on from the same counts, with no loss yet.
    pub fn restarted(&self) -> Self {
        Self { total: Loss::default(), ..*self }
    }

    pub fn loss(&self) -> Option<Loss> {
        (self.total.sent > 0).then_some(self.total)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loss(counts: &[[u64; 2]], from_start: bool) -> Option<(u64, u64)> {
        let mut meter = LossMeter::default();
        counts.iter().for_each(|&counts| meter.add(counts, from_start));
        meter.loss().map(|loss| (loss.sent, loss.lost))
    }

    #[test]
    fn loss_is_the_difference_of_two_counts() {
        assert_eq!(loss(&[[2, 1], [3, 2], [9, 5]], true), Some((9, 4)));
        assert_eq!(loss(&[[50, 1], [51, 2]], false), Some((1, 0)), "a node that joined late");
        assert_eq!(loss(&[[50, 1]], false), None);
    }

    #[test]
    fn a_node_that_restarts_shows_no_false_loss() {
        assert_eq!(loss(&[[1, 1], [2, 2], [3, 1], [4, 2]], true), Some((3, 0)));
        assert_eq!(loss(&[[1, 1], [2, 2], [1, 3], [2, 4]], true), Some((3, 0)));
    }
}
