//! Results as text.

pub mod counters;
mod table;
pub mod trace;
