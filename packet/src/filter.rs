//! Classic BPF programs for sockets, which need no privileges.

use std::io;
use std::os::fd::AsFd;

use bertrace_wire::lists::MAX_TLVS;
use bertrace_wire::stamp::Mode;
use bertrace_wire::tlv;
use nix::libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX,
    BPF_LEN, BPF_LSH, BPF_MEM, BPF_MISC, BPF_MOD, BPF_MSH, BPF_MUL, BPF_RET, BPF_RSH, BPF_ST,
    BPF_SUB, BPF_X, IPPROTO_UDP, SKF_NET_OFF, sock_filter, sock_fprog,
};
use nix::sys::socket::{setsockopt, sockopt};

/// Added to an offset, it counts from the IP header.
const IP: u32 = SKF_NET_OFF as u32;
const IPV6_LEN: u32 = 40;
const UDP_LEN: u32 = 8;
/// Copies the accumulator to the index register.
const TO_INDEX: sock_filter = op(BPF_MISC, 0);
const RETURN_ACCUMULATOR: sock_filter = op(BPF_RET | 0x10, 0);

const fn op(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Skips `then` instructions if the accumulator is `k`, and `otherwise` if not.
const fn if_equal(k: u32, then: usize, otherwise: usize) -> sock_filter {
    sock_filter { jt: then as u8, jf: otherwise as u8, ..op(BPF_JMP | BPF_JEQ, k) }
}

/// Divides the datagrams among the group of UDP sockets that `socket` is in, which are this many
/// `pairs` in the order of their binding. A source address and port always get the same pair, and
/// its second socket gets the datagrams without a checksum.
pub fn divide(socket: &impl AsFd, is_ipv6: bool, pairs: usize) -> io::Result<()> {
    // The program is given the payload alone, so it finds the UDP header from the IP header.
    let (mut program, udp, address) = if is_ipv6 {
        // The extension headers and the UDP header are what the IP payload has beyond the UDP payload.
        let find = vec![
            op(BPF_LDX | BPF_LEN, 0),
            op(BPF_LD | BPF_H | BPF_ABS, IP + 4),
            op(BPF_ALU | BPF_SUB | BPF_X, 0),
            TO_INDEX,
        ];
        (find, IP + IPV6_LEN - UDP_LEN, IP + 20)
    } else {
        (vec![op(BPF_LDX | BPF_B | BPF_MSH, IP)], IP, IP + 12)
    };
    program.push(op(BPF_LD | BPF_H | BPF_IND, udp + 6));
    program.extend([if_equal(0, 0, 2), op(BPF_LD, 1), op(BPF_JMP | BPF_JA, 1), op(BPF_LD, 0)]);
    if pairs > 1 {
        program.extend([
            op(BPF_ST, 0),
            op(BPF_LD | BPF_H | BPF_IND, udp),
            TO_INDEX,
            op(BPF_LD | BPF_ABS, address),
            op(BPF_ALU | BPF_ADD | BPF_X, 0),
            op(BPF_ALU | BPF_MUL, 0x9E37_79B1),
            op(BPF_ALU | BPF_RSH, 16),
            op(BPF_ALU | BPF_MOD, pairs as u32),
            op(BPF_ALU | BPF_LSH, 1),
            op(BPF_LDX | BPF_MEM, 0),
            op(BPF_ALU | BPF_ADD | BPF_X, 0),
        ]);
    }
    program.push(RETURN_ACCUMULATOR);
    let program = sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    Ok(setsockopt(socket, sockopt::AttachReusePortCbpf, &program)?)
}

/// The UDP packets that a [`Tap`](crate::Tap) sees.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Selection {
    /// Those from or to this port.
    Port(u16),
    /// The STAMP packets of this mode to this port that have a TLV of one of these types.
    Tlvs(u16, Mode, Vec<u8>),
}

impl Selection {
    /// Whether a datagram at the port, with this `payload`, is among them.
    pub fn has(&self, payload: &[u8]) -> bool {
        let Self::Tlvs(_, mode, types) = self else { return true };
        tlv::iter(payload, mode.base_len()).flatten().any(|tlv| types.contains(&tlv.kind))
    }
}

/// For a packet socket: it keeps `keep` octets of the selected packets. A read past the end drops.
pub(crate) fn select(is_ipv6: bool, selection: &Selection, keep: usize) -> Vec<sock_filter> {
    let add_index = [op(BPF_ALU | BPF_ADD | BPF_X, 0), TO_INDEX];
    // This leaves the protocol in the accumulator, and its header's offset in the index register.
    let mut program = if is_ipv6 {
        let mut skip = vec![if_equal(0, 2, 0), if_equal(43, 1, 0), if_equal(60, 0, 8)];
        skip.extend([
            op(BPF_LD | BPF_B | BPF_IND, 0),
            op(BPF_ST, 0),
            op(BPF_LD | BPF_B | BPF_IND, 1),
        ]);
        skip.extend([
            op(BPF_ALU | BPF_ADD, 1),
            op(BPF_ALU | BPF_LSH, 3),
            add_index[0],
            add_index[1],
            op(BPF_LD | BPF_MEM, 0),
        ]);
        [vec![op(BPF_LDX, IPV6_LEN), op(BPF_LD | BPF_B | BPF_ABS, 6)], skip.repeat(4)].concat()
    } else {
        vec![op(BPF_LDX | BPF_B | BPF_MSH, 0), op(BPF_LD | BPF_B | BPF_ABS, 9)]
    };
    program.extend([
        if_equal(IPPROTO_UDP as u32, 1, 0),
        op(BPF_RET, 0),
        op(BPF_LD | BPF_H | BPF_IND, 2),
    ]);
    let (start, types) = match selection {
        &Selection::Port(port) => {
            program.extend([
                if_equal(port.into(), 2, 0),
                op(BPF_LD | BPF_H | BPF_IND, 0),
                if_equal(port.into(), 0, 1),
            ]);
            program.extend([op(BPF_RET, keep as u32), op(BPF_RET, 0)]);
            return program;
        }
        Selection::Tlvs(port, mode, types) => {
            program.extend([if_equal((*port).into(), 1, 0), op(BPF_RET, 0)]);
            (UDP_LEN + mode.base_len() as u32, types)
        }
    };
    for _ in 0..MAX_TLVS {
        program.push(op(BPF_LD | BPF_B | BPF_IND, start + 1));
        program.extend(
            types
                .iter()
                .enumerate()
                .map(|(index, &kind)| if_equal(kind.into(), types.len() - index, 0)),
        );
        program.extend([op(BPF_JMP | BPF_JA, 1), op(BPF_RET, keep as u32)]);
        program.extend([op(BPF_LD | BPF_H | BPF_IND, start + 2), op(BPF_ALU | BPF_ADD, 4)]);
        program.extend(add_index);
    }
    program.push(op(BPF_RET, 0));
    program
}
