//! What protects a packet: the HMACs and the payload check.

use bertrace_wire::Key;
use bertrace_wire::check::Check;
use bertrace_wire::stamp::Mode;
use bertrace_wire::tlv::Tlv;

/// A key, and how much of each packet it protects.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Authentication {
    /// The key that both ends have.
    pub key: Key,
    /// Authenticated mode, or unauthenticated mode with the HMAC TLV.
    pub mode: Mode,
}

impl Authentication {
    /// Protection with `key` in this `mode`.
    pub fn new(key: Key, mode: Mode) -> Self {
        Self { key, mode }
    }
}

pub(crate) fn mode_of(authentication: Option<&Authentication>) -> Mode {
    authentication.map_or(Mode::Unauthenticated, |authentication| authentication.mode)
}

/// Finishes a packet. Each of the three covers what stands in front of it, hence their order.
pub(crate) fn seal(
    payload: &mut [u8],
    authentication: Option<&Authentication>,
    check: Option<&Check>,
    hmac: Option<&Tlv>,
) {
    if let Some(Authentication { key, mode: Mode::Authenticated }) = authentication {
        key.sign_base(payload);
    }
    if let Some(check) = check {
        check.seal(payload);
    }
    if let Some((Authentication { key, mode }, hmac)) = authentication.zip(hmac) {
        key.sign_tlvs(payload, *mode, hmac);
    }
}
