//! Fields that follow each other, in network order.

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, octets: usize) -> Option<&'a [u8]> {
        self.0.split_off(..octets)
    }

    pub fn number(&mut self, octets: usize) -> Option<u64> {
        Some(self.take(octets)?.iter().fold(0, |number, octet| number << 8 | u64::from(*octet)))
    }

    pub fn octet(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// A field that follows its length, which has `octets`.
    pub fn counted(&mut self, octets: usize) -> Option<&'a [u8]> {
        let length = self.number(octets)?;
        self.take(length as usize)
    }
}

/// With a length of two octets before it.
pub fn counted(field: &[u8]) -> Vec<u8> {
    [&(field.len() as u16).to_be_bytes()[..], field].concat()
}
