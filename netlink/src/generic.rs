//! Generic netlink: families that are found by name.

use std::io;

use crate::{Connection, Message, Protocol, attribute, flags, unsigned};

const CONTROL: u16 = 0x10;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;
/// Command, version and two reserved octets.
const HEADER_LEN: usize = 4;

/// A connection to one family.
#[derive(Debug)]
pub struct Family {
    connection: Connection,
    id: u16,
}

impl Family {
    /// Fails with [`io::ErrorKind::NotFound`] if the kernel lacks the family.
    pub fn open(name: &str) -> io::Result<Self> {
        let mut family = Self { connection: Connection::open(Protocol::Generic)?, id: CONTROL };
        let answer = family.call(GET_FAMILY, |request| request.put_str(FAMILY_NAME, name))?;
        let id = attribute(&answer, FAMILY_ID).and_then(unsigned).ok_or(io::ErrorKind::NotFound)?;
        family.id = id as u16;
        Ok(family)
    }

    /// The attributes of each answer to a `command` that lists a table.
    pub fn dump(&mut self, command: u8) -> io::Result<Vec<Vec<u8>>> {
        let answers =
            self.connection.request(Message::new(self.id, flags::DUMP, &[command, 1, 0, 0]))?;
        Ok(answers.iter().filter_map(|answer| Some(answer.get(HEADER_LEN..)?.to_vec())).collect())
    }

    /// Sends `command` with the attributes that `content` adds, and returns the answer's.
    pub fn call(
        &mut self,
        command: u8,
        content: impl FnOnce(Message) -> Message,
    ) -> io::Result<Vec<u8>> {
        let request = content(Message::new(self.id, flags::ACK, &[command, 1, 0, 0]));
        let mut answer = self.connection.request(request)?.pop().unwrap_or_default();
        answer.drain(..HEADER_LEN.min(answer.len()));
        Ok(answer)
    }
}
