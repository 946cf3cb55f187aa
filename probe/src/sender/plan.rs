//! Fits the lists and the trace of a path into probes.
//!
//! Every probe carries the Interface Errors lists. What does not fit beside them is spread over
//! several layouts, which take turns. Routers hash a packet with a Hop-by-Hop header differently,
//! so if one layout has a trace, the others have an empty header and stay on the same path.

use bertrace_wire::ioam::Shape;
use bertrace_wire::lists::List;
use bertrace_wire::marks::Marks;
use bertrace_wire::options::EMPTY_HEADER;
use bertrace_wire::{CodePoints, tlv};

use crate::Outgoing;

/// Every IPv6 path carries this much, so probes up to this size need no MTU discovery, which
/// cannot see the way back.
pub(super) const SAFE_SIZE: usize = 1280;

/// The limits on a probe, in octets of the IP packet.
#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    /// What every probe has, from the IP header to the header of its padding.
    pub fixed: usize,
    pub mtu: usize,
    /// The exact size asked for.
    pub size: Option<usize>,
    /// The room to be left for padding, where the lists can do without it.
    pub reserve: usize,
}

impl Limits {
    /// The room for lists and trace that is preferred, and the most that there is.
    fn room(&self) -> (usize, usize) {
        let [preferred, most] = self
            .size
            .map_or([self.mtu.min(SAFE_SIZE), self.mtu], |size| [size; 2])
            .map(|size| size.saturating_sub(self.fixed));
        (preferred - self.reserve.min(preferred / 2), most)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Item {
    /// A list's two TLVs, with this many entries for the way out and for the way back.
    Lists(List, [usize; 2]),
    /// The trace, and the TLV in which it returns.
    Trace(Shape),
    /// A Hop-by-Hop header, which a trace replaces.
    EmptyHeader,
}

impl Item {
    fn len(&self) -> usize {
        match self {
            Self::Lists(list, entries) => {
                2 * tlv::HEADER_LEN + list.entry_len() * (entries[0] + entries[1])
            }
            Self::Trace(shape) => 2 * shape.full_len() + tlv::HEADER_LEN - EMPTY_HEADER.len(),
            Self::EmptyHeader => EMPTY_HEADER.len(),
        }
    }

    /// The item with room for as many hops as fit into `room`, if any do.
    fn fitted(self, room: usize) -> Option<Self> {
        let cut = |hops: usize| match self {
            Self::Lists(list, entries) => {
                Self::Lists(list, entries.map(|entries| entries.min(hops)))
            }
            Self::Trace(shape) => {
                Self::Trace(Shape { room: shape.room.min(shape.with_entries(hops).room), ..shape })
            }
            Self::EmptyHeader => self,
        };
        (1..=super::MAX_HOPS).rev().map(cut).find(|item| item.len() <= room)
    }
}

/// What one probe carries.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(super) struct Layout(Vec<Item>);

impl Layout {
    fn len(&self) -> usize {
        self.0.iter().map(Item::len).sum()
    }

    pub fn has(&self, wanted: List) -> bool {
        self.0.iter().any(|item| matches!(item, Item::Lists(list, _) if *list == wanted))
    }

    pub fn has_header(&self) -> bool {
        self.0.contains(&Item::EmptyHeader)
    }

    fn has_trace(&self) -> bool {
        self.0.iter().any(|item| matches!(item, Item::Trace(_)))
    }

    /// Appends the TLVs to `probe` and sets its header. Returns the size of that header once its
    /// trace is full.
    pub fn emit(&self, code_points: &CodePoints, marks: &Marks, probe: &mut Outgoing) -> usize {
        let mut header_len = 0;
        for item in &self.0 {
            match *item {
                Item::Lists(list, entries) => {
                    for entries in entries {
                        tlv::push_request(
                            &mut probe.payload,
                            code_points.type_of(list),
                            (entries * list.entry_len()) as u16,
                        );
                    }
                }
                Item::EmptyHeader => {
                    probe.hop_by_hop = EMPTY_HEADER.into();
                    marks.add_to(&mut probe.hop_by_hop);
                    header_len = probe.hop_by_hop.len();
                }
                Item::Trace(shape) => {
                    probe.hop_by_hop = shape.header();
                    let growth = shape.full_len() - probe.hop_by_hop.len();
                    marks.add_to(&mut probe.hop_by_hop);
                    header_len = probe.hop_by_hop.len() + growth;
                    tlv::push_request(
                        &mut probe.payload,
                        code_points.reflected_header,
                        header_len as u16,
                    );
                }
            }
        }
        header_len
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Plan {
    /// Never empty.
    pub layouts: Vec<Layout>,
    /// What all of them have.
    pub base: Layout,
    /// Whether they have a Hop-by-Hop header.
    pub has_header: bool,
    /// Whether some list is too short for the path, or left out.
    pub is_cut: bool,
}

impl Plan {
    /// A plan for a path with this many hops out and back.
    pub fn new(
        hops: [usize; 2],
        lists: &[List],
        trace: Option<Shape>,
        is_marked: bool,
        limits: &Limits,
    ) -> Self {
        // The last hop back is the sender, which needs no entry.
        let entries = [hops[0], hops[1] - 1];
        let (preferred, most) = limits.room();
        let errors = lists.contains(&List::Errors).then_some(Item::Lists(List::Errors, entries));
        let mut base = Layout(errors.and_then(|errors| errors.fitted(most)).into_iter().collect());
        let is_cut = base.0 != errors.as_slice();
        let trace = trace.map(|shape| Item::Trace(shape.with_entries(entries[0].max(entries[1]))));
        let left = most.saturating_sub(base.len() + EMPTY_HEADER.len());
        let has_trace = trace.is_some_and(|trace| trace.fitted(left).is_some());
        let has_header = has_trace || is_marked;
        base.0.extend(has_header.then_some(Item::EmptyHeader));
        let mut plan = Self {
            is_cut: is_cut || has_trace != trace.is_some(),
            has_header,
            layouts: vec![base.clone()],
            base: base.clone(),
        };
        let others = [List::Identity, List::Delay, List::Loss, List::Bandwidth]
            .into_iter()
            .filter(|list| lists.contains(list));
        let trace = trace.filter(|_| has_trace);
        for wanted in trace.into_iter().chain(others.map(|list| Item::Lists(list, entries))) {
            let item = wanted.fitted(most.saturating_sub(base.len()));
            plan.is_cut |= item != Some(wanted);
            let Some(item) = item else { continue };
            match plan
                .layouts
                .iter_mut()
                .find(|layout| **layout == base || layout.len() + item.len() <= preferred)
            {
                Some(layout) => layout.0.push(item),
                None => plan.layouts.push(Layout([&base.0[..], &[item]].concat())),
            }
        }
        plan
    }

    /// Whether a reply to `layout` shows as much of who the nodes are as a reply to any.
    pub fn identifies(&self, layout: &Layout) -> bool {
        let rank = |layout: &Layout| {
            (layout.has(List::Identity), !layout.has(List::Identity) && layout.has_trace())
        };
        self.layouts.iter().all(|other| rank(other) <= rank(layout))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SenderSettings;

    const LISTS: [List; 5] = List::ALL;

    fn plan(hops: usize, mtu: usize, size: Option<usize>) -> (Plan, Vec<usize>) {
        let limits = Limits { fixed: 92, mtu, size, reserve: 0 };
        let plan = Plan::new([hops; 2], &LISTS, SenderSettings::default().shape(), false, &limits);
        let size = |layout: &Layout| {
            let mut probe = Outgoing::default();
            layout.emit(&CodePoints::default(), &Marks::default(), &mut probe)
                + 92
                + probe.payload.len()
        };
        let sizes = plan.layouts.iter().map(size).collect();
        (plan, sizes)
    }

    #[test]
    fn a_short_path_fits_one_probe() {
        // 7 entries of 52 octets, 10 TLV headers, and a trace of 64 octets there and back.
        assert_eq!(plan(4, 1500, None).1, [92 + 7 * 52 + 40 + 64 + 68]);
    }

    #[test]
    fn a_long_path_takes_turns_and_loses_no_list() {
        let (plan, sizes) = plan(30, 1500, None);
        assert!(!plan.is_cut && sizes.len() > 1);
        assert!(plan.layouts.iter().all(|layout| layout.has(List::Errors)));
        assert!(LISTS.iter().all(|&list| plan.layouts.iter().any(|layout| layout.has(list))));
    }

    #[test]
    fn no_probe_exceeds_the_mtu_or_the_size() {
        for hops in 1..=64 {
            for limit in [96, 97, 100, 109, 200, 577, 1280, 1500, 9214] {
                assert!(
                    plan(hops, limit, None).1.iter().all(|&size| size <= limit),
                    "{hops} {limit}"
                );
                assert!(
                    plan(hops, 9214, Some(limit)).1.iter().all(|&size| size <= limit),
                    "{hops} {limit}"
                );
            }
        }
        assert!(plan(30, 576, None).0.is_cut);
    }
}
