//! What a UDP socket cannot do by itself: see the frame around a datagram ([`Tap`]), send by a
//! chosen device ([`Injector`]), and tell whether a datagram had a checksum ([`divide_by_checksum`]).
//! A [`Sniffer`] sees every packet.

mod filter;
mod injector;
mod sniffer;
mod sys;
mod tap;

pub use filter::{Selection, divide_by_checksum};
pub use injector::{Injector, Neighbour};
pub use sniffer::Sniffer;
pub use tap::{Frame, Head, Tap, head};
