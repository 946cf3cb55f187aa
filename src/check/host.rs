//! The kernel, the capabilities, forwarding and the clock.

use std::fs;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};

use bertrace_probe::ClockQuality;
use bertrace_transit::{Daemon, EngineChoice};

use super::Finding;
use crate::args::{Command, TransitArgs};
use crate::config::Call;
use crate::metrics::Listen;
use crate::privileges::Capability::{
    CAP_BPF, CAP_NET_ADMIN, CAP_NET_BIND_SERVICE, CAP_NET_RAW, CAP_PERFMON, CAP_SYS_ADMIN,
};
use crate::privileges::{self, Capability, has};

const OLDEST_POSSIBLE: (u32, u32) = (5, 12);
const OLDEST_TRIED: (u32, u32) = (6, 1);
const GET_RIGHTS: &str =
    "run it as root, or from the packaged systemd unit; run this check as root too";

fn sysctl(name: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.trim().parse().ok()
}

pub fn kernel(is_router: bool) -> Finding {
    let upgrade = "upgrade to Linux 6.1 or later";
    let Some(version @ (major, minor)) = privileges::kernel_version() else {
        return Finding::warning("kernel", "its version is not known", upgrade);
    };
    let name = format!("Linux {major}.{minor}");
    if version < OLDEST_POSSIBLE && is_router {
        Finding::problem("kernel", format!("{name} is too old for either engine"), upgrade)
    } else if version < OLDEST_TRIED {
        Finding::warning("kernel", format!("{name} is older than any that was tried"), upgrade)
    } else {
        Finding::ok("kernel", name)
    }
}

pub fn clock() -> Finding {
    match ClockQuality::of_host() {
        ClockQuality { synchronised: true, error, .. } => {
            Finding::ok("clock", format!("synchronised to within {error:?}"))
        }
        _ => Finding::warning(
            "clock",
            "not synchronised, so one-way delays and alternate marking are not to be trusted; BER is not affected",
            "run a time daemon, such as chrony",
        ),
    }
}

/// `is_router` says whether the host is known to be one.
pub fn for_daemon(call: &Call, is_router: bool) -> Vec<Finding> {
    let (mut findings, listen, daemon) = match &call.command {
        Command::Transit(args) => {
            let findings = engine(args, call).into_iter().chain([forwarding(is_router)]);
            (findings.collect(), Vec::new(), &args.daemon)
        }
        Command::Reflect(args) => {
            (vec![rights("reflect", &args.listen, true)], args.listen.clone(), &args.daemon)
        }
        Command::Monitor(args) => (vec![rights("monitor", &[], true)], Vec::new(), &args.daemon),
        Command::Collect(args) => {
            (vec![rights("collect", &[args.listen], false)], vec![args.listen], &args.daemon)
        }
        _ => return Vec::new(),
    };
    findings.extend(listen.into_iter().filter_map(|address| foreign("listen", address)));
    if let Some(Listen::At(address)) = daemon.metrics {
        findings.extend(foreign("metrics", address));
    }
    findings
}

/// It tries another port, since a running daemon may have this one.
fn foreign(key: &str, mut address: SocketAddr) -> Option<Finding> {
    address.set_port(0);
    let error = UdpSocket::bind(address).err()?;
    (error.kind() == ErrorKind::AddrNotAvailable).then(|| {
        let text = format!("`{key}` has {}, which is not this host's", address.ip());
        Finding::problem("addresses", text, "take one that `ip address` lists")
    })
}

fn rights(role: &str, listen: &[SocketAddr], sends_traces: bool) -> Finding {
    let is_low = |port: &u16| {
        (1..sysctl("ipv4/ip_unprivileged_port_start").unwrap_or(1024)).contains(&(*port).into())
    };
    match listen.iter().map(SocketAddr::port).find(is_low).filter(|_| !has(CAP_NET_BIND_SERVICE)) {
        Some(port) => {
            let text = format!("{role} lacks CAP_NET_BIND_SERVICE, for port {port}");
            Finding::problem("capabilities", text, GET_RIGHTS)
        }
        None if sends_traces && !has(CAP_NET_RAW) => {
            let text = format!("{role} lacks CAP_NET_RAW, so its packets will carry no IOAM trace");
            Finding::warning("capabilities", text, GET_RIGHTS)
        }
        None => Finding::ok("capabilities", format!("{role} has all that it needs")),
    }
}

fn engine(args: &TransitArgs, call: &Call) -> Option<Finding> {
    let choice = args.settings(&call.config).ok()?.engine;
    let needed: &[Capability] = match choice {
        EngineChoice::Userspace => &[CAP_NET_ADMIN, CAP_NET_RAW],
        _ if has(CAP_SYS_ADMIN) => &[CAP_NET_ADMIN],
        _ => &[CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN],
    };
    let lacking: Vec<_> =
        needed.iter().filter(|&&one| !has(one)).map(ToString::to_string).collect();
    let lacks = format!("transit lacks {}", lacking.join(", "));
    Some(match (Daemon::try_engine(choice), lacking.is_empty()) {
        (Ok(EngineChoice::Ebpf), true) => Finding::ok("engine", "the eBPF programs load"),
        (Ok(EngineChoice::Userspace), _) if choice == EngineChoice::Userspace => {
            Finding::ok("engine", "the userspace engine has its queue and its rules' modules")
        }
        (Ok(EngineChoice::Userspace), true) => {
            let why = Daemon::try_engine(EngineChoice::Ebpf).err()?;
            let text = format!("transit will take the slower userspace engine, since {why}");
            Finding::warning(
                "engine",
                text,
                "leave the container or change the kernel; or set engine = \"userspace\"",
            )
        }
        (Ok(EngineChoice::Userspace), false) => Finding::warning(
            "capabilities",
            format!("{lacks}, so it will take the slower userspace engine"),
            GET_RIGHTS,
        ),
        (Err(error), true) => Finding::problem(
            "engine",
            error.to_string(),
            "load those modules, or use a kernel that has them",
        ),
        _ => Finding::problem("capabilities", lacks, GET_RIGHTS),
    })
}

fn forwarding(is_router: bool) -> Finding {
    // IPv4 forwarding can be on for single interfaces.
    let mut interfaces = fs::read_dir("/proc/sys/net/ipv4/conf").into_iter().flatten().flatten();
    let ipv4 = interfaces.any(|dir| {
        fs::read(dir.path().join("forwarding")).is_ok_and(|value| value.starts_with(b"1"))
    });
    let (on_ipv4, on_ipv6) = ("net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1");
    let off = |version: &str, setting: &str| {
        let remedy = format!("if this router is to forward it: sysctl -w {setting}");
        Finding::warning("forwarding", format!("off for {version}"), remedy)
    };
    match (ipv4, sysctl("ipv6/conf/all/forwarding").is_some_and(|value| value != 0)) {
        (true, true) => Finding::ok("forwarding", "on for IPv4 and IPv6"),
        (true, false) => off("IPv6", on_ipv6),
        (false, true) => off("IPv4", on_ipv4),
        (false, false) if !is_router => off("IPv4 and IPv6", &format!("{on_ipv4} {on_ipv6}")),
        (false, false) => Finding::problem(
            "forwarding",
            "off, so no probe passes this host",
            format!("sysctl -w {on_ipv4} {on_ipv6}"),
        ),
    }
}
