//! Rounds of measurements, and how they are printed.

use anyhow::Result;

/// One value for each round.
#[derive(Debug, Clone, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    pub fn quantile(&self, share: f64) -> f64 {
        let mut values = self.0.clone();
        values.sort_by(f64::total_cmp);
        values
            .get((share * (values.len() as f64 - 1.0)).round() as usize)
            .copied()
            .unwrap_or(f64::NAN)
    }

    /// Round by round.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect())
    }

    /// The median, and the quartiles.
    pub fn show(&self, digits: usize) -> String {
        let [low, median, high] = [0.25, 0.5, 0.75].map(|share| self.quantile(share));
        format!("{median:.digits$} ({low:.digits$} to {high:.digits$})")
    }
}

/// Gives `N` contenders this many `turns` in each of the `rounds`. A turn is told the contender and
/// the round, and returns an amount and what it is to be divided by.
pub fn interleave<const N: usize>(
    [rounds, turns]: [usize; 2],
    mut turn: impl FnMut(usize, usize) -> Result<[f64; 2]>,
) -> Result<[Series; N]> {
    let mut series = [(); N].map(|()| Series::default());
    for round in 0..rounds {
        let mut sums = [[0.0; 2]; N];
        for count in 0..turns * N {
            // The order shifts, so that no contender always follows the same one.
            let index = (round + count + count / N) % N;
            let [amount, per] = turn(index, round)?;
            sums[index] = [sums[index][0] + amount, sums[index][1] + per];
        }
        series.iter_mut().zip(sums).for_each(|(series, [amount, per])| series.0.push(amount / per));
    }
    Ok(series)
}
