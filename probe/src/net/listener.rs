//! What a reflector has for one of its addresses: a port for each thread, and a tap.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use bertrace_packet::{Frame, Selection, Tap};
use bertrace_wire::tlv;
use parking_lot::Mutex;

use super::socket::Socket;
use super::vrf::Vrf;
use crate::datagram::Datagram;
use crate::protection::mode_of;
use crate::reflector::{Disclosure, ReflectorSettings};

/// The tap of one address, which all threads use.
#[derive(Debug)]
pub(super) struct SharedTap {
    pub tap: Mutex<Tap>,
    /// A copy of the tap's descriptor, to wait for without the lock.
    pub fd: OwnedFd,
}

impl SharedTap {
    pub fn open(is_ipv6: bool, selection: Selection) -> io::Result<Self> {
        let tap = Tap::open(is_ipv6, selection)?;
        let fd = tap.as_fd().try_clone_to_owned()?;
        Ok(Self { tap: Mutex::new(tap), fd })
    }
}

/// What one thread has of one address.
#[derive(Debug)]
pub(super) struct Listener {
    pub socket: Socket,
    /// `None` is the table that the process itself runs in.
    pub vrf: Option<Vrf>,
    pub tap: Option<Arc<SharedTap>>,
    /// The requests that the tap sees.
    pub selection: Selection,
}

impl Listener {
    /// The frame in which `request` came, if the tap has seen it.
    pub fn frame_of(&self, request: &Datagram) -> Option<Frame> {
        let shared = self.tap.as_ref()?;
        if !self.selection.matches(request.payload) {
            return None;
        }
        shared.tap.lock().find(request.source, request.payload)
    }
}

/// The requests whose frame is needed. A host with a LAG, a bridge or a VRF needs every frame, to
/// learn the port.
pub(super) fn tap_selection(
    settings: &ReflectorSettings,
    local: SocketAddr,
    has_hidden_ports: bool,
) -> Selection {
    if has_hidden_ports {
        return Selection::Port(local.port());
    }
    let mut types = vec![tlv::MICRO_SESSION, tlv::RETURN_PATH];
    if settings.discloses(Disclosure::Mac) {
        types.push(tlv::LOCATION);
    }
    if settings.discloses(Disclosure::IpHeader) {
        types.push(settings.node.code_points.fixed_header);
    }
    Selection::Tlvs(local.port(), mode_of(settings.authentication.as_ref()), types)
}
