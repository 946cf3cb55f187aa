//! What a UDP socket cannot do by itself: see the frame around a datagram ([`Tap`]), send by a
//! chosen device ([`Injector`]), and tell whether a datagram had a checksum ([`divide`]).
//! A [`Sniffer`] sees every packet, and a [`Batch`] reads many at once.

mod batch;
mod filter;
mod injector;
mod sniffer;
mod sys;
mod tap;

pub use batch::{Batch, Letter, socket_address};
pub use filter::{Selection, divide};
pub use injector::{Injector, Neighbour};
pub use sniffer::Sniffer;
pub use tap::{Frame, Head, Tap, head};
