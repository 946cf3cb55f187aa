//! Just enough HTTP for a scrape, with a fixed number of threads and a deadline for each client.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Page;

const THREADS: usize = 4;
const MAX_REQUEST_LEN: usize = 8192;
/// For the request, and for the answer.
const DEADLINES: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(30)];

/// Where metrics are served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Listen {
    Off,
    At(SocketAddr),
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let on_loopback = || text.parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into());
        let address = text.parse().or_else(|_| on_loopback()).ok().map(Self::At);
        address
            .or((text == "off").then_some(Self::Off))
            .ok_or("expected a port, an address and port such as [::]:9862, or off")
    }
}

/// A port that is bound, and not served yet.
#[derive(Debug)]
pub struct Endpoint(Option<TcpListener>);

impl Endpoint {
    /// The daemon goes on without if it was told no place and its `default_port` is taken.
    pub fn bind(listen: Option<Listen>, default_port: u16) -> Result<Self> {
        let default = Listen::At((Ipv4Addr::LOCALHOST, default_port).into());
        let Listen::At(address) = listen.unwrap_or(default) else { return Ok(Self(None)) };
        match TcpListener::bind(address)
            .with_context(|| format!("cannot serve metrics on {address}"))
        {
            Err(error) if listen.is_none() => {
                tracing::warn!("{error:#}; see --metrics");
                Ok(Self(None))
            }
            listener => Ok(Self(Some(listener?))),
        }
    }

    /// Serves what `fill` puts on a page, until the process ends.
    pub fn serve(self, fill: impl Fn(&mut Page) + Send + Sync + 'static) -> Result<()> {
        let Some(listener) = self.0 else { return Ok(()) };
        tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
        let shared = Arc::new((listener, fill));
        for _ in 0..THREADS {
            let shared = Arc::clone(&shared);
            std::thread::spawn(move || {
                for client in shared.0.incoming() {
                    match client {
                        // A client that fails has only itself to tell.
                        Ok(client) => _ = answer(client, &shared.1),
                        Err(_) => std::thread::sleep(Duration::from_millis(100)),
                    }
                }
            });
        }
        Ok(())
    }
}

fn time_left(deadline: Instant) -> io::Result<Option<Duration>> {
    deadline.checked_duration_since(Instant::now()).map(Some).ok_or(io::ErrorKind::TimedOut.into())
}

fn answer(mut client: TcpStream, fill: &impl Fn(&mut Page)) -> io::Result<()> {
    let [read_by, written_by] = DEADLINES.map(|time| Instant::now() + time);
    let (mut request, mut len) = ([0; MAX_REQUEST_LEN], 0);
    while !request[..len].ends_with(b"\r\n\r\n") && !request[..len].ends_with(b"\n\n") {
        client.set_read_timeout(time_left(read_by)?)?;
        match client.read(&mut request[len..])? {
            0 => return Ok(()),
            more => len += more,
        }
    }
    let mut words = request[..len].split(|&octet| octet == b' ' || octet == b'?');
    let mut page = Page::default();
    let (status, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics")) => {
            fill(&mut page);
            ("200 OK", page.parts().collect())
        }
        _ => ("404 Not Found", vec!["GET /metrics\n"]),
    };
    let headers = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    let len: usize = body.iter().map(|part| part.len()).sum();
    let head = format!("HTTP/1.1 {status}\r\n{headers}\r\nContent-Length: {len}\r\n\r\n");
    for mut rest in [head.as_str()].into_iter().chain(body).map(str::as_bytes) {
        while !rest.is_empty() {
            client.set_write_timeout(time_left(written_by)?)?;
            rest = &rest[client.write(rest)?..];
        }
    }
    Ok(())
}
