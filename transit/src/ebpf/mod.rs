//! The eBPF engine: one tc program on the ingress of each selected interface and LAG member, and
//! one on the egress of every interface, since a probe may leave by any. Their source is in `bpf/`.

mod attachment;
mod clock;
mod clsact;
mod engine;
mod errors;
mod export_maps;
mod ipsec;
mod layouts;
mod port_slots;
mod programs;

#[cfg(test)]
pub(crate) use clock::KernelClock;
pub(crate) use clsact::INGRESS_QDISC_IN_THE_WAY;
pub(crate) use engine::{EbpfEngine, remove_leftovers, resolve_hook};
pub(crate) use programs::Programs;
#[cfg(test)]
pub(crate) use programs::program_name;
