//! Puts one probe together.
//!
//! The order is: base packet, inquiries, lists and trace, the TLVs of residual BER with the payload
//! check, HMAC, padding. So the check and the HMAC cover all but the padding.

use bertrace_wire::DIGEST_LEN;
use bertrace_wire::check::{self, Check};
use bertrace_wire::lists::List;
use bertrace_wire::marks::Marks;
use bertrace_wire::padding::{self, COUNT_LEN};
use bertrace_wire::stamp::{Origin, Request};
use bertrace_wire::tlv::{self, HEADER_LEN, Tlv};

use super::SenderSettings;
use super::inquiry;
use super::plan::{Layout, Limits, SAFE_SIZE};
use crate::protection::seal;
use crate::{Error, Outgoing};

/// The least padding that the lists should leave room for.
const WANTED_PADDING: usize = 256;
/// An exploring probe's Follow-Up Telemetry TLV and payload check.
const EXPLORING_LEN: usize = 2 * HEADER_LEN + 16 + check::LEN;

/// What a probe is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It has no padding, so that all padding that is sent is also counted.
    Exploring,
    /// It has the size that was asked for.
    Plain,
    /// It also measures residual BER, if there is room.
    Residual,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Recipe<'a> {
    pub origin: Origin,
    pub purpose: Purpose,
    pub marks: Marks,
    pub layout: &'a Layout,
    /// Whether it may go without a UDP checksum.
    pub zero_checksum: bool,
    pub with_access_report: bool,
}

/// The probes of one test, on a path with a certain MTU.
#[derive(Debug, Clone, Copy)]
pub(super) struct Composer {
    is_ipv6: bool,
    pub mtu: usize,
}

impl Composer {
    pub fn new(is_ipv6: bool, mtu: usize) -> Self {
        Self { is_ipv6, mtu: mtu.min(u16::MAX.into()) }
    }

    /// The IP and UDP headers.
    fn headers(&self) -> usize {
        (if self.is_ipv6 { 40 } else { 20 }) + 8
    }

    fn hmac_len(settings: &SenderSettings) -> usize {
        settings.authentication.as_ref().map_or(0, |_| HEADER_LEN + DIGEST_LEN)
    }

    /// Count, burst, check and pattern.
    fn residual_len(settings: &SenderSettings) -> usize {
        4 * HEADER_LEN + 2 * COUNT_LEN + check::LEN + settings.residual.pattern.len()
    }

    /// What the counted probes leave for lists and trace.
    pub fn limits(&self, settings: &SenderSettings) -> Limits {
        let mut inquiries = Vec::new();
        inquiry::emit(settings, self.is_ipv6, 0, true, &mut inquiries);
        let residual_len =
            if settings.measures_residual() { Self::residual_len(settings) } else { 0 };
        let tlvs = inquiries.len()
            + Self::hmac_len(settings)
            + if settings.twamp_light { 0 } else { HEADER_LEN };
        let padding = settings.residual.padding.map(|padding| residual_len + usize::from(padding));
        // They come back with a trace.
        let marks = if settings.marking.is_on() { 2 * Marks::MAX_LEN } else { 0 };
        Limits {
            fixed: self.headers()
                + marks
                + settings.mode().base_len()
                + tlvs
                + padding.unwrap_or(0),
            mtu: self.mtu,
            size: settings.size.map(usize::from),
            reserve: if settings.measures_residual() && padding.is_none() {
                residual_len + WANTED_PADDING
            } else {
                0
            },
        }
    }

    /// The same for the exploring probes.
    pub fn exploring_limits(&self, settings: &SenderSettings) -> Limits {
        let limits = self.limits(settings);
        Limits { fixed: limits.fixed + EXPLORING_LEN, ..limits }
    }

    /// Checks that the path has room for the size or the padding that was asked for.
    pub fn check_size(&self, settings: &SenderSettings) -> Result<(), Error> {
        let Limits { fixed, mtu, size, .. } = self.limits(settings);
        let problem = match (size, settings.residual.padding.map(usize::from)) {
            (Some(size), _) if !(fixed..=mtu).contains(&size) => {
                format!(
                    "the size is {size}, but on this path it must be from {fixed} to {mtu} octets"
                )
            }
            (_, Some(padding)) if fixed > mtu => {
                let most = (mtu + padding).saturating_sub(fixed);
                format!(
                    "the padding is {padding} octets, but this path has room for at most {most}"
                )
            }
            _ => return Ok(()),
        };
        Err(Error::Setting(problem))
    }

    /// Makes `probe`. Returns the size of its IP packet once its trace is full, and the length of
    /// its padding if that measures residual BER.
    pub fn compose(
        &self,
        settings: &SenderSettings,
        recipe: &Recipe,
        probe: &mut Outgoing,
    ) -> (usize, u16) {
        let (mode, types) = (settings.mode(), &settings.code_points);
        let size = settings.size.map(usize::from).filter(|_| recipe.purpose != Purpose::Exploring);
        probe.clear();
        (probe.traffic_class, probe.by_member) =
            (settings.traffic_class, settings.micro_session.is_some());
        let ssid = if settings.twamp_light { 0 } else { settings.ssid };
        Request { origin: recipe.origin, ssid }.emit(mode, &mut probe.payload);
        if settings.twamp_light {
            probe.payload.resize(size.map_or(mode.base_len(), |size| size - self.headers()), 0);
            return (self.headers() + probe.payload.len(), 0);
        }
        if recipe.purpose == Purpose::Exploring {
            inquiry::emit_exploring(settings, &mut probe.payload);
        } else {
            inquiry::emit(
                settings,
                self.is_ipv6,
                recipe.origin.sequence,
                recipe.with_access_report,
                &mut probe.payload,
            );
        }
        let outside = self.headers() + recipe.layout.emit(types, &recipe.marks, probe);
        probe.has_lists = List::ALL.into_iter().any(|list| recipe.layout.has(list));
        let payload = &mut probe.payload;
        let used = outside + payload.len() + Self::hmac_len(settings) + HEADER_LEN;

        let residual = (recipe.purpose == Purpose::Residual)
            .then(|| self.fit_residual(settings, used))
            .flatten();
        probe.zero_checksum =
            recipe.zero_checksum && (residual.is_some() || recipe.purpose == Purpose::Exploring);
        if let Some((_, filler)) = residual {
            tlv::push_request(payload, types.ber_count, COUNT_LEN as u16);
            tlv::push_request(payload, types.ber_burst, COUNT_LEN as u16);
            tlv::push_request(payload, types.check, (check::LEN + filler) as u16);
            tlv::push(payload, types.ber_pattern, &settings.residual.pattern);
        } else if probe.zero_checksum {
            tlv::push_request(payload, types.check, check::LEN as u16);
        }
        let hmac = settings.authentication.as_ref().and_then(|_| {
            tlv::push_request(payload, tlv::HMAC, DIGEST_LEN as u16);
            Tlv::parse(payload, payload.len() - HEADER_LEN - DIGEST_LEN).ok()
        });
        let asked_for = settings
            .residual
            .padding
            .map(usize::from)
            .filter(|_| recipe.purpose != Purpose::Exploring);
        let padding = residual
            .map(|(padding, _)| padding)
            .or(asked_for)
            .or(size.map(|size| size.saturating_sub(used)));
        if let Some(len) = padding {
            tlv::push_request(payload, tlv::EXTRA_PADDING, len as u16);
            let start = payload.len() - len;
            padding::fill(&mut payload[start..], &settings.residual.pattern);
        }
        let check = Check::find(payload, mode, types.check);
        seal(payload, settings.authentication.as_ref(), check.as_ref(), hmac.as_ref());
        (outside + payload.len(), residual.map_or(0, |(padding, _)| padding as u16))
    }

    /// For a probe that has `used` octets without them: the padding, which is whole patterns, and
    /// the filler that brings it to the exact size. `None` if not even one pattern fits.
    fn fit_residual(&self, settings: &SenderSettings, used: usize) -> Option<(usize, usize)> {
        if let Some(padding) = settings.residual.padding {
            return Some((padding.into(), 0));
        }
        let (unit, used) = (settings.residual.pattern.len(), used + Self::residual_len(settings));
        let size = settings.size.map_or(SAFE_SIZE.max(used + unit).min(self.mtu), usize::from);
        let room = size.checked_sub(used).filter(|&room| room >= unit)?;
        Some((room - room % unit, if settings.size.is_some() { room % unit } else { 0 }))
    }
}
