//! The Tate-Lichtenbaum pairing, and powers of its values (RFC 6508 §2.1, §3.2).

use crypto_bigint::{CtEq, CtSelect, U1024};

use super::curve::{Point, thrice};
use super::parameters::{Field, G, Scalar};

/// a + bi in F_p², where i² = -1. A factor in F_p does not change what it stands for.
#[derive(Clone, Copy)]
struct Complex(Field, Field);

impl Complex {
    const ONE: Self = Self(Field::ONE, Field::ZERO);

    fn square(self) -> Self {
        Self((self.0 + self.1) * (self.0 - self.1), (self.0 * self.1).double())
    }

    fn times(self, other: Self) -> Self {
        let (real, imaginary) = (self.0 * other.0, self.1 * other.1);
        Self(real - imaginary, (self.0 + self.1) * (other.0 + other.1) - real - imaginary)
    }

    /// b/a, as which it is written.
    fn representative(self) -> Option<Field> {
        self.0.invert().into_option().map(|inverse| self.1 * inverse)
    }
}

/// The running multiple of R, in Jacobian coordinates. Each step gives its line's value at Q.
struct Jacobian {
    x: Field,
    y: Field,
    z: Field,
}

impl Jacobian {
    fn double(&mut self, q: &Point) -> Complex {
        let Self { x, y, z } = *self;
        let (zz, twice_yy) = (z.square(), y.square().double());
        let (rise, s) = (thrice((x - zz) * (x + zz)), (x * twice_yy).double());
        (self.x, self.z) = (rise.square() - s.double(), (y * z).double());
        self.y = rise * (s - self.x) - twice_yy.square().double();
        Complex(rise * (q.x * zz + x) - twice_yy, self.z * zz * q.y)
    }

    fn add(&mut self, r: &Point, q: &Point) -> Complex {
        let Self { x, y, z } = *self;
        let zz = z.square();
        let (run, rise) = (r.x * zz - x, r.y * z * zz - y);
        let square = run.square();
        let (cube, scaled) = (square * run, square * x);
        (self.x, self.z) = (rise.square() - cube - scaled.double(), z * run);
        self.y = rise * (scaled - self.x) - y * cube;
        Complex(rise * (q.x + r.x) - r.y * self.z, self.z * q.y)
    }
}

/// Its branches depend on q alone. `None` for points that are not of order q.
pub fn pairing(r: &Point, q: &Point) -> Option<Field> {
    let exponent = Scalar::MODULUS.as_ref().wrapping_sub(&U1024::ONE);
    let (mut value, mut multiple) = (Complex::ONE, Jacobian { x: r.x, y: r.y, z: Field::ONE });
    for bit in (0..exponent.bit_width_vartime() - 1).rev() {
        value = value.square().times(multiple.double(q));
        if exponent.bit_vartime(bit) {
            value = value.times(multiple.add(r, q));
        }
    }
    value.square().square().representative()
}

/// g^r, four bits at a time, in constant time.
pub fn power_of_g(r: &Scalar) -> Option<Field> {
    let g = Complex(Field::ONE, Field::new(&G));
    let powers: Vec<Complex> = std::iter::successors(Some(Complex::ONE), |it| Some(it.times(g))).take(16).collect();
    let power = |digit: u8| {
        powers.iter().zip(0_u8..).fold(Complex::ONE, |chosen, (entry, index)| {
            let is_it = index.ct_eq(&digit);
            Complex(chosen.0.ct_select(&entry.0, is_it), chosen.1.ct_select(&entry.1, is_it))
        })
    };
    let octets = r.retrieve().to_be_bytes();
    let digits = octets.iter().flat_map(|octet| [octet >> 4, octet & 15]);
    digits.fold(Complex::ONE, |it, digit| it.square().square().square().square().times(power(digit))).representative()
}
