//! Attaches the programs to interfaces as those come and go, and hands them the readings.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aya::programs::tc::qdisc_detach_program;
use aya::util::KernelVersion;
use bertrace_counters::text;
use bertrace_netlink::IfIndex;
use bertrace_node::for_engines::{InterfaceEntry, Layer, SharedExportSource};
use bertrace_node::{Error, Interfaces, PacketCounts};
use bertrace_wire::Side;

use super::attachment::{Attachment, Placement, attach_type};
use super::clock::KernelClock;
use super::errors;
use super::ipsec::IpsecWatch;
use super::programs::{Programs, program_name};
use crate::bypass::Bypass;
use crate::engine::{Engine, EngineConfig, Hook};
use crate::settings::TcHook;

/// The programs use a reading for at most this long, so that it expires soon after the daemon has
/// frozen, however seldom the daemon polls.
const MAX_READING_AGE: Duration = Duration::from_secs(8);

/// With each update, this many interfaces are checked for programs that have been removed or overtaken.
const CHECKS_PER_UPDATE: usize = 8;

#[derive(Default)]
struct Interface {
    attachment: Attachment,
    /// Why probes can pass the programs there.
    failures: Vec<Bypass>,
}

pub(crate) struct EbpfEngine {
    attached: HashMap<IfIndex, Interface>,
    programs: Programs,
    hook: Hook,
    ipsec: IpsecWatch,
    /// The interfaces that this round of checks has yet to reach.
    unchecked: Vec<IfIndex>,
}

impl EbpfEngine {
    pub fn start(
        config: &EngineConfig,
        hook: TcHook,
        interfaces: &Interfaces,
    ) -> Result<Self, Error> {
        let mut engine = Self {
            attached: HashMap::new(),
            programs: Programs::load(config)?,
            hook: resolve_hook(hook),
            ipsec: IpsecWatch::open(),
            unchecked: Vec::new(),
        };
        let mut problems = engine.follow(interfaces);
        // Where nothing at all can be attached, the cause is the host and not one interface.
        let has_programs = |interface: &Interface| {
            Side::BOTH.into_iter().any(|side| interface.attachment.has_program(side))
        };
        if !problems.is_empty() && !engine.attached.values().any(has_programs) {
            return Err(problems.swap_remove(0));
        }
        Ok(engine)
    }

    /// Brings the maps and the attachments in line with `interfaces`. Returns the problems with
    /// single interfaces, which are tried again on the next call.
    fn follow(&mut self, interfaces: &Interfaces) -> Vec<Error> {
        for (index, _) in self.attached.extract_if(|&index, _| !interfaces.contains(index)) {
            self.programs.remove_interface(index);
        }
        let clock = KernelClock::new(interfaces.expires().min(Instant::now() + MAX_READING_AGE));
        if self.unchecked.is_empty() {
            self.unchecked.extend(interfaces.entries().map(InterfaceEntry::index));
        }
        let to_check =
            self.unchecked.split_off(self.unchecked.len().saturating_sub(CHECKS_PER_UPDATE));

        self.programs.may_decrypt = self.ipsec.may_decrypt();
        let mut problems = Vec::new();
        // If this fails, so does storing the real interfaces.
        let _ = self.programs.set_interface(interfaces.tunnel_end(), clock);
        for entry in interfaces.entries() {
            let link = &entry.link;
            let mut attachment =
                self.attached.remove(&entry.index()).unwrap_or_default().attachment;
            let is_due = to_check.contains(&entry.index());
            let stored = self.programs.set_interface(entry, clock);
            let mut failures = Vec::new();
            if let Err(problem) = stored.and_then(|()| self.attach(entry, &mut attachment, is_due))
            {
                failures.push(Bypass::not_attached(link, &problem));
                problems.push(problem);
            }
            for side in Side::BOTH {
                if attachment.has_given_way(side) {
                    failures.push(Bypass::contested(link, side));
                }
            }
            self.attached.insert(entry.index(), Interface { attachment, failures });
        }
        problems
    }

    /// Attaches the programs that the interface lacks, and detaches one that it no longer needs.
    /// If a check `is_due`, it also sees to it that the others are still there, and still first.
    fn attach(
        &mut self,
        entry: &InterfaceEntry,
        attachment: &mut Attachment,
        is_due: bool,
    ) -> Result<(), Error> {
        let action = || format!("cannot attach to {}", text::printable(&entry.link.name));
        let refuse = |why: &str| Error::Ebpf(format!("{}: {why}", action()));
        let failed = |cause: &dyn std::error::Error| errors::failed(&action(), cause);
        // Packets come and go by the members of a VRF.
        if entry.place.layer == Layer::Vrf {
            return Ok(());
        }
        for side in Side::BOTH {
            let Some(program) = program_name(entry.link.link_type, side) else {
                if entry.place.is_selected && entry.link.name != "lo" {
                    return Err(refuse("its link type is not supported; use --engine userspace"));
                }
                return Ok(());
            };
            if entry.link.name.to_str().is_none() {
                return Err(refuse("its name is not UTF-8; rename it, or use --engine userspace"));
            }
            if side == Side::Ingress && !entry.place.is_watched {
                attachment.detach(side);
                continue;
            }
            let mut place = Placement {
                program: self.programs.classifier(program)?,
                link: &entry.link,
                side,
                use_tcx: self.hook == Hook::Tcx,
            };
            if !attachment.has_program(side) {
                attachment.attach(&mut place).map_err(|cause| failed(&*cause))?;
            } else if is_due {
                attachment.defend(&mut place).map_err(|cause| failed(&*cause))?;
            }
        }
        Ok(())
    }
}

impl Engine for EbpfEngine {
    fn name(&self) -> &'static str {
        "ebpf"
    }

    fn hook(&self) -> Hook {
        self.hook
    }

    fn failures(&self) -> Vec<Bypass> {
        self.attached.values().flat_map(|interface| interface.failures.clone()).collect()
    }

    fn reconfigure(&mut self, config: &EngineConfig) -> Result<(), Error> {
        self.programs.reconfigure(config)
    }

    fn update(&mut self, interfaces: &Arc<Interfaces>) -> Result<(), Error> {
        // The daemon learns of the problems from `failures`.
        self.follow(interfaces);
        Ok(())
    }

    fn acts_on(&self, entry: &InterfaceEntry) -> bool {
        let attachment = self.attached.get(&entry.index()).map(|one| &one.attachment);
        entry.place.layer == Layer::Vrf
            || attachment.is_some_and(|one| one.has_program(Side::Ingress))
    }

    fn export_source(&self) -> SharedExportSource {
        self.programs.export_source()
    }

    fn packet_counts(&self) -> Result<PacketCounts, Error> {
        self.programs.packet_counts()
    }

    fn finish(mut self: Box<Self>) -> Result<PacketCounts, Error> {
        self.attached.clear();
        self.programs.packet_counts()
    }
}

/// Removes the clsact filters of a daemon that was killed.
pub(crate) fn remove_leftovers(interfaces: &Interfaces) {
    for InterfaceEntry { link, .. } in interfaces.entries() {
        for side in Side::BOTH {
            if let Some(name) = link.name.to_str()
                && let Some(program) = program_name(link.link_type, side)
            {
                // Usually there is none, which is an error.
                let _ = qdisc_detach_program(name, attach_type(side), program);
            }
        }
    }
}

/// The hook that the engine uses on this kernel.
pub(crate) fn resolve_hook(choice: TcHook) -> Hook {
    let has_tcx =
        KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0));
    match choice {
        TcHook::Tcx => Hook::Tcx,
        TcHook::Auto if has_tcx => Hook::Tcx,
        TcHook::Auto | TcHook::Clsact => Hook::Clsact,
    }
}
