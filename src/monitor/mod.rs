//! Many targets, all the time. One thread runs the [`Schedule`], and another keeps the [`Fleet`].

mod fleet;
mod metrics;
mod plan;
mod schedule;

pub use fleet::Fleet;
pub use plan::{Plan, Target};
pub use schedule::{News, Schedule};
