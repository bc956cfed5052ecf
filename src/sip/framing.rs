//! Cuts a TCP stream into messages by Content-Length (RFC 3261 §18.3).

use super::parse::{HEAD_END, MAX_MESSAGE_OCTETS, content_length, parse_fields};

#[derive(Debug, PartialEq)]
pub enum Frame {
    Message(Vec<u8>),
    /// A double CRLF, to be answered with a single one (RFC 5626 §4.4.1).
    Ping,
}

#[derive(Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// How much of the buffer holds no end of head, so that a slow sender costs linear time.
    searched: usize,
    /// The length of the message under way, once its head is in.
    length: Option<usize>,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether a message has begun and not ended.
    pub fn is_mid_message(&self) -> bool {
        !self.buffer.trim_ascii_start().is_empty()
    }

    /// After an error the next message cannot be found, and the connection must be closed.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, &'static str> {
        if self.length.is_none() {
            if self.buffer.starts_with(b"\r\n\r\n") {
                self.take(4);
                return Ok(Some(Frame::Ping));
            }
            self.length = self.read_head()?;
        }
        Ok(self.length.filter(|length| *length <= self.buffer.len()).map(|length| Frame::Message(self.take(length))))
    }

    fn read_head(&mut self) -> Result<Option<usize>, &'static str> {
        const TOO_LARGE: &str = "a message is larger than 65,535 octets";
        let from = self.searched.saturating_sub(3);
        let Some(end) = HEAD_END.find(&self.buffer[from..]).map(|at| from + at) else {
            self.searched = self.buffer.len();
            return if self.searched > MAX_MESSAGE_OCTETS { Err(TOO_LARGE) } else { Ok(None) };
        };
        let head = String::from_utf8_lossy(self.buffer[..end].trim_ascii_start());
        let fields = head.split_once("\r\n").map_or("", |(_start_line, fields)| fields);
        let headers = parse_fields(fields).ok_or("a message has too many header fields")?;
        let length = content_length(&headers)?.unwrap_or(0).saturating_add(end + 4);
        if length > MAX_MESSAGE_OCTETS { Err(TOO_LARGE) } else { Ok(Some(length)) }
    }

    fn take(&mut self, length: usize) -> Vec<u8> {
        (self.searched, self.length) = (0, None);
        self.buffer.drain(..length).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FIRST: &[u8] = b"BYE sip:a@b SIP/2.0\r\nl:6\r\n\r\n\r\n\r\n\0\xFF";
    const SECOND: &[u8] = b"SIP/2.0 200 OK\r\nContent-Length: 0\r\n\r\n";

    fn drain(framer: &mut Framer) -> Vec<Frame> {
        std::iter::from_fn(|| framer.next_frame().unwrap()).collect()
    }

    #[test]
    fn one_read_gives_its_whole_messages_and_keeps_the_rest() {
        let mut framer = Framer::default();
        framer.push(&[FIRST, SECOND, &FIRST[..30]].concat());
        assert_eq!(drain(&mut framer), [Frame::Message(FIRST.into()), Frame::Message(SECOND.into())]);
        assert!(framer.is_mid_message());
        framer.push(&FIRST[30..]);
        assert_eq!(drain(&mut framer), [Frame::Message(FIRST.into())]);
    }

    #[test]
    fn an_unframeable_stream_is_an_error_before_it_fills_memory() {
        for stream in [
            &b"A b c\r\nl: 70000\r\n\r\n"[..],
            b"A b c\r\nl: -1\r\n\r\n",
            b"A b c\r\nl: 1\r\nl: 2\r\n\r\n",
            &[b'x'; 65_536],
        ] {
            let mut framer = Framer::default();
            framer.push(stream);
            assert!(framer.next_frame().is_err());
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn the_size_of_reads_does_not_matter(size in 1usize..80) {
            let (mut framer, mut frames) = (Framer::default(), Vec::new());
            for read in [FIRST, b"\r\n\r\n", SECOND].concat().chunks(size) {
                framer.push(read);
                frames.extend(drain(&mut framer));
            }
            prop_assert_eq!(frames, [Frame::Message(FIRST.into()), Frame::Ping, Frame::Message(SECOND.into())]);
        }
    }
}
