//! White noise.

/// The amplitude of the noise that is added to what may be digital silence. It is far below what 16 bits
/// can show, but keeps every energy above zero, and every filter's memory out of the slow subnormal numbers.
pub const FLOOR: f32 = 0.01;

#[derive(Default)]
pub struct Noise {
    count: u32,
}

impl Noise {
    /// Even between `-amplitude` and `amplitude`. Each sample is a hash of its number, so they can be made side by side.
    #[inline(always)]
    pub fn take<const N: usize>(&mut self, amplitude: f32) -> [f32; N] {
        let mut samples = [0.0; N];
        for (n, sample) in samples.iter_mut().enumerate() {
            let mut hash = self.count.wrapping_add(n as u32).wrapping_mul(0x9E37_79B9);
            hash = (hash ^ hash >> 15).wrapping_mul(0x85EB_CA6B);
            hash = (hash ^ hash >> 13).wrapping_mul(0xC2B2_AE35);
            *sample = hash.cast_signed() as f32 * (amplitude / i32::MAX as f32);
        }
        self.count = self.count.wrapping_add(N as u32);
        samples
    }
}
