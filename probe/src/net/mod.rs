//! The sockets and threads that drive the state machines.
//!
//! | File | Job |
//! |---|---|
//! | `trace`, `prober`, `test_session`, `route`, `uplink` | The sending end: one trace, many tests, one test, its route, and whether its probes can leave |
//! | `prove`, `test_load` | One test with load, and that load on its sockets |
//! | `server`, `listen`, `listener`, `responder`, `shared`, `counts`, `request_log` | The reflecting end: its addresses, its threads, what they share, and what they log |
//! | `ecmp`, `reply_exits`, `vrf`, `tables` | Equal-cost uplinks at each end, VRFs, and questions to the routing tables |
//! | `socket`, `checksum`, `control` | A UDP port, its two sockets, and their control messages |
//! | `wait`, `rx`, `tx`, `gso`, `member` | Waiting, and reading in order; sending singly, in batches, or by one LAG member |
//! | `clock`, `sys` | The host's clocks, and system calls that `nix` lacks |

mod checksum;
mod clock;
mod control;
mod counts;
mod ecmp;
mod gso;
mod listen;
mod listener;
pub(crate) mod member;
mod prober;
mod prove;
mod reply_exits;
mod reply_path;
mod request_log;
mod responder;
mod route;
mod rx;
mod server;
mod shared;
mod socket;
mod sys;
mod tables;
mod test_load;
mod test_session;
mod trace;
mod tx;
mod uplink;
mod vrf;
mod wait;

pub use counts::ServerCounts;
pub use prober::{Prober, TestId};
pub use prove::{ProofSettings, prove};
pub use route::Route;
pub use server::{Server, ServerControl};
pub use trace::{Progress, trace, trace_to};
