//! Results as text.

pub mod counters;
mod ends;
mod table;
pub mod trace;
