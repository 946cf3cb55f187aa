//! The packet formats that bertrace speaks. No I/O and no `unsafe`.
//!
//! - [`stamp`] and [`tlv`]: STAMP base packets (RFC 8762) and TLV framing (RFC 8972).
//! - [`lists`] and [`ErrorsWord`]: the four Hop-by-Hop STAMP TLVs.
//! - [`reflected`]: the TLV that returns an IPv6 extension header.
//! - [`options`] and [`ioam`]: the IPv6 Hop-by-Hop header and the IOAM traces in it.
//!
//! A constructor that takes bytes checks their length once; accessors then cannot panic.
#![forbid(unsafe_code)]

mod bytes;
pub mod checksum;
mod code_points;
mod error;
mod errors_word;
pub mod ioam;
pub mod lists;
pub mod options;
pub mod reflected;
pub mod stamp;
mod time;
pub mod tlv;

pub use code_points::CodePoints;
pub use error::Error;
pub use errors_word::{BerKind, ErrorsValue, ErrorsWord};
pub use time::{ErrorEstimate, Timestamp};
