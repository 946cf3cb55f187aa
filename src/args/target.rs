//! Hosts and ports, as people write them.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use bertrace_wire::stamp;
use ipnet::IpNet;

/// `host`, `host:port`, an address, `[v6]` or `[v6]:port`. An IPv6 address may have a `%zone`.
/// What is often pasted along does not count: a URL's scheme and path, a user, a prefix length.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    host: String,
    port: Option<u16>,
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let text = text.split_once("://").map_or(text, |(_, rest)| rest);
        let (text, path) = text.split_once('/').unwrap_or((text, ""));
        let text = text.rsplit_once('@').map_or(text, |(_, host)| host);
        let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((host, "")) => (host, None),
            Some((host, rest)) => (
                host,
                Some(
                    rest.strip_prefix(':')
                        .ok_or("expected a colon and a port behind the bracket")?,
                ),
            ),
            None => text
                .split_once(':')
                .filter(|(_, port)| !port.contains(':'))
                .map_or((text, None), |(host, port)| (host, Some(port))),
        };
        let port = port
            .map(|port| {
                port.parse()
                    .ok()
                    .filter(|&port| port != 0)
                    .ok_or("the port must be from 1 to 65535")
            })
            .transpose()?;
        let net = format!("{host}/{path}").parse::<IpNet>().ok();
        let is_number = |part: &str| part.bytes().all(|digit| digit.is_ascii_digit());
        if host.is_empty() {
            Err("the host is missing".into())
        } else if net.is_some_and(|net| {
            net.prefix_len() + 1 < net.max_prefix_len() && net.addr() == net.network()
        }) {
            Err("that is a network, and not one host".into())
        } else if host.split('.').all(is_number) && host.parse::<IpAddr>().is_err() {
            // The resolver would read 010 as 8, and fill up 10.1 to 10.0.0.1.
            Err("an IPv4 address is four numbers up to 255, without leading zeros".into())
        } else {
            Ok(Self { host: host.into(), port })
        }
    }
}

impl Target {
    /// The same with `port`, unless it has one.
    pub fn or_port(self, port: u16) -> Self {
        Self { port: self.port.or(Some(port)), ..self }
    }

    /// The host's name, unless it was given as an address.
    pub fn name(&self) -> Option<&str> {
        let is_address = self.host.contains(':') || self.host.parse::<IpAddr>().is_ok();
        (!is_address).then(|| self.host.trim_end_matches('.'))
    }

    /// The first address that the system's resolver gives; of one IP version, if `ipv6` is set.
    pub fn resolve(&self, port: Option<u16>, ipv6: Option<bool>) -> Result<SocketAddr> {
        let Self { host, port: own_port } = self;
        if let Some((own, other)) = own_port.zip(port).filter(|(own, other)| own != other) {
            bail!("the target says port {own}, but --port says {other}");
        }
        let addresses = (host.as_str(), own_port.or(port).unwrap_or(stamp::PORT)).to_socket_addrs();
        let mut addresses =
            addresses.with_context(|| format!("{host:?} cannot be resolved"))?.map(|address| {
                match address.ip().to_canonical() {
                    IpAddr::V4(mapped) => (mapped, address.port()).into(),
                    IpAddr::V6(_) => address,
                }
            });
        let version = if ipv6 == Some(true) { "IPv6" } else { "IPv4" };
        let address = addresses.find(|address| ipv6.is_none_or(|ipv6| address.is_ipv6() == ipv6));
        let address = address.with_context(|| format!("{host:?} has no {version} address"))?;
        if address.ip().is_multicast() || address.ip().is_unspecified() {
            bail!("{} is not the address of one host", address.ip());
        }
        Ok(address)
    }
}

/// An address to listen on; without a port it has the STAMP port.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    address_with_port(text, stamp::PORT)
}

/// An address, whose port is `port` unless it has one.
pub fn address_with_port(text: &str, port: u16) -> Result<SocketAddr, String> {
    let bare =
        || text.trim_matches(['[', ']']).parse().map(|address: IpAddr| (address, port).into());
    text.parse().or_else(|_| bare()).map_err(|_| {
        format!("expected an address and port, such as 192.0.2.1:{port} or [::]:{port}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_in_every_usual_form() {
        for (text, address) in [
            ("192.0.2.1", "192.0.2.1:862"),
            (" 192.0.2.1:8620\r", "192.0.2.1:8620"),
            ("2001:DB8::1", "[2001:db8::1]:862"),
            ("[2001:db8::1]", "[2001:db8::1]:862"),
            ("[2001:db8::1]:8620", "[2001:db8::1]:8620"),
            ("fe80::1%lo", "[fe80::1%1]:862"),
            ("udp://[2001:db8::1]:8620/", "[2001:db8::1]:8620"),
            ("admin@192.0.2.1", "192.0.2.1:862"),
            ("192.0.2.1/24", "192.0.2.1:862"),
            ("192.0.2.0/31", "192.0.2.0:862"),
            ("::ffff:192.0.2.1", "192.0.2.1:862"),
        ] {
            assert_eq!(
                text.parse::<Target>().unwrap().resolve(None, None).unwrap().to_string(),
                address
            );
        }
    }

    #[test]
    fn contradictions_are_refused() {
        let refusal = |text: &str, port, ipv6| {
            text.parse::<Target>().unwrap().resolve(port, ipv6).unwrap_err().to_string()
        };
        assert_eq!(refusal("192.0.2.1", None, Some(true)), "\"192.0.2.1\" has no IPv6 address");
        assert!(refusal("192.0.2.1:1", Some(2), None).contains("--port"));
        assert!(refusal("ff02::1", None, None).contains("one host"));
        assert!(
            ["", "host:0", "host:x", "[::1]x", "192.0.2.0/24", "192.0.2.010", "192.0.2"]
                .iter()
                .all(|text| text.parse::<Target>().is_err())
        );
    }
}
