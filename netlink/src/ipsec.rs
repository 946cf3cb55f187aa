//! Whether this network namespace uses IPsec.

use std::io;

use crate::connection::Connection;
use crate::message::{Message, attribute, flags, unsigned};

const XFRM_MSG_GETSADINFO: u16 = 0x23;
const XFRMA_SAD_CNT: u16 = 1;
/// The request and its answer start with a word of flags, which the kernel does not look at.
const HEADER: [u8; 4] = [0; 4];

/// How many security associations there are. It takes a connection for [`Protocol::Xfrm`], and
/// `CAP_NET_ADMIN`.
///
/// [`Protocol::Xfrm`]: crate::Protocol::Xfrm
pub fn security_associations(connection: &mut Connection) -> io::Result<u64> {
    let answers = connection.request(Message::new(XFRM_MSG_GETSADINFO, flags::ACK, &HEADER))?;
    let count = |answer: &Vec<u8>| unsigned(attribute(answer.get(HEADER.len()..)?, XFRMA_SAD_CNT)?);
    answers.first().and_then(count).ok_or(io::ErrorKind::InvalidData.into())
}
