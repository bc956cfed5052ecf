//! SMPP's framing. A PDU is cut out by its length before it is decoded, so a bad one leaves the stream in step.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

/// From a header alone, to one with a `message_payload` of 64 KiB.
const OCTETS: std::ops::RangeInclusive<u32> = 16..=66 << 10;

/// Not cancel-safe.
pub async fn read_smpp(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = reader.read_u32().await?;
    if !OCTETS.contains(&length) {
        return Err(io::Error::other(format!("a PDU says that it has {length} octets, so this is no SMPP")));
    }
    let mut pdu = length.to_be_bytes().to_vec();
    pdu.resize(length as usize, 0);
    reader.read_exact(&mut pdu[4..]).await.map(|_| pdu)
}
