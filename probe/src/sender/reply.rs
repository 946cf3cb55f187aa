//! One reply: its base packet, the TLVs that may be used, and whether it can be believed.

use bertrace_wire::check::Check;
use bertrace_wire::stamp::{self, Mode, Reply};
use bertrace_wire::tlv::{self, Tlv, flag};
use bertrace_wire::{Seal, Timestamp};

use super::SenderSettings;
use super::ledger::Sent;
use crate::report::{Direction, Refusal};
use crate::{Authentication, ClockQuality, Datagram};

/// The state of all that is not padding.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Integrity {
    /// A UDP checksum or the payload check vouches for it, in both directions.
    Intact,
    /// The probe had no UDP checksum, and the reflector does not know the payload check.
    Unverified,
    /// It was damaged, in this direction if that is known.
    Damaged(Option<Direction>),
}

#[derive(Debug)]
pub(super) struct Received<'a> {
    pub datagram: &'a Datagram<'a>,
    pub base: Reply,
    /// T2 and T3 in the NTP format, if the reflector gave them.
    pub times: Option<[Timestamp; 2]>,
    /// The payload, as far as its TLVs may be used.
    pub usable: &'a [u8],
    /// Those TLVs, and then the one that is flagged as malformed, if any.
    tlvs: Vec<Tlv>,
    /// Whether the HMAC of the base packet is wrong.
    pub is_forged: bool,
    /// Whether the TLVs were discarded for their HMAC, by either end.
    pub is_unsealed: bool,
    /// What the payload check says, if the reflector has acted on it.
    pub checked: Option<Integrity>,
}

impl<'a> Received<'a> {
    /// `None` if it is too short to be a reply.
    pub fn parse(
        datagram: &'a Datagram<'a>,
        settings: &SenderSettings,
        clock: &ClockQuality,
    ) -> Option<Self> {
        let (payload, mode) = (datagram.payload, settings.mode());
        let is_twamp = mode == Mode::Unauthenticated
            && (stamp::MIN_TWAMP_REPLY_LEN..mode.base_len()).contains(&payload.len());
        let base = if is_twamp {
            Reply::parse(&stamp::extended(payload), mode)
        } else {
            Reply::parse(payload, mode)
        }
        .ok()?;
        let arrived = Timestamp::from_unix_nanos(datagram.received);
        let [received, sent] = [base.received, base.origin.sent]
            .map(|time| clock.as_ntp(time, base.origin.estimate, arrived));

        let (mut tlvs, mut end) = (Vec::new(), payload.len());
        for tlv in tlv::iter(payload, mode.base_len())
            .flatten()
            .take_while(|tlv| tlv.kind != tlv::RESERVED)
        {
            let (start, is_malformed) = (tlv.start(), tlv.flags & flag::MALFORMED != 0);
            tlvs.push(tlv);
            if is_malformed {
                end = start;
                break;
            }
        }
        let authentication = settings.authentication.as_ref();
        let has_i_flag = tlvs.iter().any(|tlv| tlv.flags & flag::INTEGRITY != 0);
        let is_unsealed = has_i_flag
            || authentication
                .is_some_and(|auth| auth.key.verify_tlvs(payload, mode) == Seal::Broken);
        let checked = if tlvs.len() > 1 && tlvs.iter().all(|tlv| tlv.flags & flag::INTEGRITY != 0) {
            Some(Integrity::Damaged(Some(Direction::Forward)))
        } else {
            check(payload, settings)
        };
        if is_unsealed {
            (tlvs, end) = (Vec::new(), end.min(mode.base_len()));
        }
        Some(Self {
            datagram,
            base,
            times: received.zip(sent).map(Into::into),
            usable: &payload[..end],
            tlvs,
            is_forged: matches!(authentication, Some(Authentication { key, mode: Mode::Authenticated }) if !key.verifies_base(payload)),
            is_unsealed,
            checked,
        })
    }

    /// The verdict, as a reply to `probe`. `reflector_checks` says that earlier replies had a valid
    /// payload check.
    pub fn integrity(&self, probe: &Sent, reflector_checks: bool) -> Integrity {
        match self.checked {
            _ if !probe.zero_checksum && !self.datagram.zero_checksum => Integrity::Intact,
            // The check does not cover the HMAC TLV's value.
            Some(Integrity::Intact) if self.is_unsealed => {
                Integrity::Damaged(Some(Direction::Reverse))
            }
            Some(integrity) => integrity,
            None if !probe.zero_checksum => Integrity::Intact,
            None if reflector_checks || self.is_forged => Integrity::Damaged(None),
            None => Integrity::Unverified,
        }
    }

    fn first(&self, kind: u8) -> Option<&Tlv> {
        self.tlvs.iter().find(|tlv| tlv.kind == kind)
    }

    /// Why the reflector did not answer the first TLV of this type.
    pub fn refusal(&self, kind: u8) -> Option<Refusal> {
        let flags = self.first(kind)?.flags;
        let refusals = [
            (flag::MALFORMED, Refusal::Malformed),
            (flag::UNRECOGNISED, Refusal::Unrecognised),
            (flag::NOT_MET, Refusal::NotMet),
        ];
        refusals.into_iter().find_map(|(flag, refusal)| (flags & flag != 0).then_some(refusal))
    }

    /// The value of the first TLV of this type, if the reflector answered it.
    pub fn value(&self, kind: u8) -> Option<&'a [u8]> {
        let tlv = self.first(kind).filter(|_| self.refusal(kind).is_none())?;
        self.usable.get(tlv.value.clone())
    }
}

/// The reflector verifies the check, sets C if it failed, and makes it right for the way back.
fn check(payload: &[u8], settings: &SenderSettings) -> Option<Integrity> {
    let check = Check::find(payload, settings.mode(), settings.code_points.check)?;
    Some(match (check.tlv.flags, check.holds(payload)) {
        (0, true) => Integrity::Intact,
        (0, false) => Integrity::Damaged(Some(Direction::Reverse)),
        (flag::NOT_MET, true) => Integrity::Damaged(Some(Direction::Forward)),
        (flag::NOT_MET, false) => Integrity::Damaged(None),
        _ => return None,
    })
}
