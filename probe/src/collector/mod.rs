//! The collector: IPFIX messages in, reports out. It opens no socket and reads no clock.

mod exporters;
mod join;

use std::net::SocketAddr;
use std::time::Duration;

use bertrace_wire::ipfix::{Elements, Header, Item, Record, Role, Subject};
use bertrace_wire::{CodePoints, stamp};
use exporters::Exporters;
use ipnet::IpNet;
use join::Join;

use crate::report::Direction;
use crate::survey::Survey;
use crate::{Error, Report};

/// On all routes together.
const MAX_NODES: usize = 16_384;

/// The settings of a [`Collector`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CollectorSettings {
    /// The exporters whose messages it takes, beside this host itself.
    pub allow: Vec<IpNet>,
    /// How long it waits for the other nodes' records of a packet.
    pub wait: Duration,
    /// The STAMP port, by which it tells a reply from a probe.
    pub port: u16,
    /// The experimental code points.
    pub code_points: CodePoints,
    /// The enterprise elements.
    pub elements: Elements,
}

impl Default for CollectorSettings {
    fn default() -> Self {
        Self {
            allow: Vec::new(),
            wait: Duration::from_secs(3),
            port: stamp::PORT,
            code_points: CodePoints::default(),
            elements: Elements::default(),
        }
    }
}

impl CollectorSettings {
    /// Checks every setting.
    pub fn validate(&self) -> Result<(), Error> {
        self.code_points.validate()?;
        self.elements.validate()?;
        if (Duration::from_millis(1500)..=Duration::from_mins(1)).contains(&self.wait) {
            return Ok(());
        }
        Err(Error::Setting(format!("the wait is {:?}, but must be from 1500ms to 1m", self.wait)))
    }
}

/// Why a message, or part of it, was not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refused {
    /// Its source is not on the allow-list.
    #[error("its source is not allowed")]
    NotAllowed,
    /// It breaks the format.
    #[error(transparent)]
    Malformed(#[from] bertrace_wire::Error),
    /// It has records of something else.
    #[error("it has records that are not of DEX or AltMark, or use other enterprise elements")]
    Foreign,
    /// Its batches are not as long as the collector's, so their counts compare with no others.
    #[error("its --mark-period is not the collector's")]
    OtherPeriod,
    /// A table is full.
    #[error("the collector is full")]
    NoRoom,
}

#[derive(Debug, Clone, Copy)]
enum Count {
    Used,
    NotAllowed,
    Malformed,
    NoTemplate,
    Foreign,
    NoRoom,
}

/// Joins the nodes' records into the reports of the tests that they are about.
#[derive(Debug)]
pub struct Collector {
    settings: CollectorSettings,
    exporters: Exporters,
    join: Join,
    survey: Survey,
    counts: [u64; 6],
}

impl Collector {
    /// A collector that has heard nothing.
    pub fn new(settings: CollectorSettings) -> Result<Self, Error> {
        settings.validate()?;
        let survey = Survey::new(MAX_NODES);
        let (exporters, join, counts) = Default::default();
        Ok(Self { settings, exporters, join, survey, counts })
    }

    /// Goes on with other settings, and keeps all that it has heard.
    pub fn reconfigure(&mut self, settings: CollectorSettings) -> Result<(), Error> {
        settings.validate().map(|()| self.settings = settings)
    }

    /// Takes a datagram, at a time `now` that never goes back.
    pub fn handle(
        &mut self,
        message: &[u8],
        from: SocketAddr,
        now: Duration,
    ) -> Result<(), Refused> {
        self.advance(now);
        let result = self.read(message, from, now);
        let count = result.err().map(|refused| match refused {
            Refused::NotAllowed => Count::NotAllowed,
            Refused::Malformed(_) => Count::Malformed,
            Refused::Foreign | Refused::OtherPeriod => Count::Foreign,
            Refused::NoRoom => Count::NoRoom,
        });
        count.inspect(|&count| self.counts[count as usize] += 1);
        result
    }

    fn read(&mut self, message: &[u8], from: SocketAddr, now: Duration) -> Result<(), Refused> {
        let (settings, address) = (&self.settings, from.ip().to_canonical());
        if !address.is_loopback() && !settings.allow.iter().any(|prefix| prefix.contains(&address))
        {
            return Err(Refused::NotAllowed);
        }
        let header = Header::parse(message)?;
        let (witness, mut result) = ((from, header.domain), Ok(()));
        for item in self
            .exporters
            .read(witness, header, message, &settings.elements, now)
            .ok_or(Refused::NoRoom)??
        {
            match item {
                Item::Record(Record { subject: Subject::Batch(_, [start, end]), .. })
                    if Duration::from_millis(end.wrapping_sub(start))
                        != settings.code_points.mark_period =>
                {
                    result = Err(Refused::OtherPeriod)
                }
                Item::Record(record) => {
                    let Some(key) = join::key(&record, settings.port) else { continue };
                    if self.join.add(
                        key,
                        (record, witness),
                        self.survey.knows(&key.0),
                        [now, settings.wait],
                    ) {
                        self.counts[Count::Used as usize] += 1;
                    } else {
                        result = Err(Refused::NoRoom);
                    }
                }
                Item::NoTemplate(_) => self.counts[Count::NoTemplate as usize] += 1,
                Item::Foreign => result = Err(Refused::Foreign),
                _ => {}
            }
        }
        result
    }

    /// Judges the packets whose wait is over at `now`.
    pub fn advance(&mut self, now: Duration) {
        while let Some(passage) = self.join.take(now, self.settings.code_points.ber_bit) {
            let counts =
                passage.points.iter().filter_map(|point| Some((point.role?, point.counts?.0)));
            let is_counted = |(role, _): &(Role, _)| {
                passage.way.direction == Direction::Forward || *role == Role::Destination
            };
            let packets =
                counts.filter(is_counted).flat_map(|(_, packets)| packets).max().unwrap_or(0);
            self.survey
                .add(&passage, packets, &|witness, time| self.exporters.is_reliable(witness, time));
        }
    }

    /// When the wait for all packets that have been heard of is over.
    pub fn last_due(&self) -> Option<Duration> {
        self.join.last_due()
    }

    /// A report for each test that has had packets in this round.
    pub fn reports(&self) -> impl Iterator<Item = Report> {
        self.survey.reports()
    }

    /// Starts the next round. The routes that are known, and their runs of loss, remain.
    pub fn start_round(&mut self) {
        self.survey.start_round();
    }

    /// Each outcome's name and count: records that were used, then messages that were not, or not
    /// wholly, then records that never came, and packets or batches that found no room.
    pub fn outcomes(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        let names = [
            "used",
            "not-allowed",
            "malformed",
            "no-template",
            "foreign",
            "no-room",
            "dropped-by-exporter",
            "lost-on-the-way",
            "left-out",
        ];
        names.into_iter().zip(
            self.counts.into_iter().chain(self.exporters.missing).chain([self.survey.left_out]),
        )
    }

    /// How many exporters it knows.
    pub fn exporters(&self) -> usize {
        self.exporters.len()
    }
}

#[cfg(test)]
mod tests;
