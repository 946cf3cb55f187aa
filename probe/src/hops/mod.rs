//! From what nodes say of themselves to a table of links and its suspects, however that came: in
//! replies, in exports or in a capture.

pub(crate) mod advice;
pub(crate) mod corruption;
pub(crate) mod delays;
pub(crate) mod evidence;
pub(crate) mod localise;
pub(crate) mod meters;
mod seen;
pub(crate) mod vote;

pub(crate) use seen::{Seen, add_trace, start_ttl, traced};

/// The longest path, in either direction.
pub(crate) const MAX_HOPS: usize = 64;
