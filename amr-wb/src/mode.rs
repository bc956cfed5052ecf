//! What differs between the nine modes (Table 1).

use codec_core::codecs::amr::wb::lp::isf_dequant::IsfQuantizer;
use codec_core::codecs::amr::{AmrMode, AmrVariant};

/// From 0 for 6.60 kbit/s to 8 for 23.85 kbit/s.
#[derive(Clone, Copy)]
pub struct Mode(u8);

impl Mode {
    pub fn new(index: u8) -> Self {
        Self(index.min(8))
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn standard(self) -> AmrMode {
        AmrMode::new(AmrVariant::WideBand, self.0).expect("there are nine modes")
    }

    /// 6.60 kbit/s has one pitch estimate in a frame, and two pulses in a subframe.
    pub fn is_lowest(self) -> bool {
        self.0 == 0
    }

    /// Up to 8.85 kbit/s, lags and gains are coarse, and the adaptive vector is always smoothed.
    pub fn is_low(self) -> bool {
        self.0 <= 1
    }

    /// Only 23.85 kbit/s sends the gain of the high band.
    pub fn is_highest(self) -> bool {
        self.0 == 8
    }

    pub fn isf_quantiser(self) -> IsfQuantizer {
        if self.is_lowest() { IsfQuantizer::Bits36 } else { IsfQuantizer::Bits46 }
    }

    /// In a subframe (§5.8.1).
    pub fn pulses(self) -> usize {
        [2, 4, 8, 10, 12, 16, 18, 24, 24][self.index()]
    }
}
