//! A frame's bits, and their order of importance (TS 26.201 Annex B).

use codec_core::codecs::amr::wb::sort_tables::{
    SORT_660, SORT_885, SORT_1265, SORT_1425, SORT_1585, SORT_1825, SORT_1985, SORT_2305, SORT_2385, SORT_SID,
};

use crate::mode::Mode;

static ORDERS: [&[u16]; 9] =
    [&SORT_660, &SORT_885, &SORT_1265, &SORT_1425, &SORT_1585, &SORT_1825, &SORT_1985, &SORT_2305, &SORT_2385];
/// The 477 bits of the highest mode, rounded up.
const ROOM: usize = 512;

/// An octet for each bit.
pub struct Bits {
    bits: [u8; ROOM],
    length: usize,
}

impl Bits {
    pub fn new() -> Self {
        Self { bits: [0; _], length: 0 }
    }

    /// The last `width` bits of `value`, which are at most 16.
    #[inline(always)]
    pub fn push(&mut self, value: u32, width: usize) {
        let aligned = value << (16 - width);
        // What is written beyond them is overwritten by the next.
        for (n, bit) in self.bits[self.length..][..16].iter_mut().enumerate() {
            *bit = (aligned >> (15 - n) & 1) as u8;
        }
        self.length += width;
    }

    pub fn sorted(&self, mode: Mode) -> Vec<u8> {
        self.in_order(ORDERS[mode.index()])
    }

    pub fn as_sid(&self) -> Vec<u8> {
        self.in_order(&SORT_SID)
    }

    fn in_order(&self, order: &[u16]) -> Vec<u8> {
        let octet = |places: &[u16]| {
            places.iter().fold(0, |octet, place| octet << 1 | self.bits[usize::from(*place) % ROOM])
                << (8 - places.len())
        };
        order.chunks(8).map(octet).collect()
    }
}
