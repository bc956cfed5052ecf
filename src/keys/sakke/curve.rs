//! The curve y² = x³ - 3x over F_p, and multiples of its points in constant time.

use std::sync::{LazyLock, OnceLock};

use crypto_bigint::{Choice, CtEq, CtSelect, U1024};

use super::parameters::{Field, OCTETS, P_X, P_Y, Scalar};

pub const POINT_OCTETS: usize = 1 + 2 * OCTETS;
/// A scalar is read in this many rows, one bit of each at a time (Lim and Lee's comb).
const ROWS: u32 = 6;
const COLUMNS: u32 = U1024::BITS.div_ceil(ROWS);

pub static P: LazyLock<Base> = LazyLock::new(|| Base::new(Point { x: Field::new(&P_X), y: Field::new(&P_Y) }));

#[derive(Clone, Copy, PartialEq)]
pub struct Point {
    pub x: Field,
    pub y: Field,
}

pub fn octets(element: &Field) -> [u8; OCTETS] {
    element.retrieve().to_be_bytes().into()
}

fn element(octets: &[u8]) -> Option<Field> {
    let number = U1024::from_be_slice(octets);
    (number < *Field::MODULUS.as_ref()).then(|| Field::new(&number))
}

pub fn thrice(element: Field) -> Field {
    element.double() + element
}

impl Point {
    /// `None` unless it is on the curve.
    pub fn read(octets: &[u8]) -> Option<Self> {
        let (x, y) = octets.strip_prefix(&[4]).filter(|rest| rest.len() == 2 * OCTETS)?.split_at(OCTETS);
        let (x, y) = (element(x)?, element(y)?);
        (y.square() == x.square() * x - thrice(x)).then_some(Self { x, y })
    }

    pub fn to_octets(self) -> Vec<u8> {
        [&[4][..], &octets(&self.x), &octets(&self.y)].concat()
    }
}

#[derive(Clone, Copy)]
struct Projective([Field; 3]);

impl Projective {
    const INFINITY: Self = Self([Field::ZERO, Field::ONE, Field::ZERO]);

    /// Renes, Costello and Batina's addition, with a = -3 and b = 0. Among the multiples of P it has no special
    /// case, so it also doubles.
    fn add(&self, other: &Self) -> Self {
        let ([x1, y1, z1], [x2, y2, z2]) = (self.0, other.0);
        let (xx, yy, zz) = (x1 * x2, y1 * y2, z1 * z2);
        let xy = (x1 + y1) * (x2 + y2) - xx - yy;
        let yz = (y1 + z1) * (y2 + z2) - yy - zz;
        let xz = thrice((x1 + z1) * (x2 + z2) - xx - zz);
        let (sum, difference) = (yy + xz, yy - xz);
        let (s, t) = (thrice(xx - zz), thrice(xx + thrice(zz)));
        Self([xy * sum + yz * t, difference * sum - s * t, yz * difference + xy * s])
    }

    fn select(&self, other: &Self, takes_other: Choice) -> Self {
        Self([0, 1, 2].map(|index| self.0[index].ct_select(&other.0[index], takes_other)))
    }

    fn to_point(self) -> Option<Point> {
        let [x, y, z] = self.0;
        z.invert().into_option().map(|inverse| Point { x: x * inverse, y: y * inverse })
    }
}

/// A point that is multiplied often: P, or a KMS's public key.
pub struct Base {
    pub point: Point,
    /// Entry n is the sum of [2^(row × COLUMNS)]point over the rows that are set in n.
    sums: OnceLock<Vec<Projective>>,
}

impl Base {
    pub fn new(point: Point) -> Self {
        Self { point, sums: OnceLock::new() }
    }

    fn sums(&self) -> &[Projective] {
        self.sums.get_or_init(|| {
            let (mut sums, mut row) =
                (vec![Projective::INFINITY], Projective([self.point.x, self.point.y, Field::ONE]));
            for _ in 0..ROWS {
                sums.extend(sums.clone().iter().map(|sum| sum.add(&row)));
                row = (0..COLUMNS).fold(row, |row, _| row.add(&row));
            }
            sums
        })
    }

    /// Reads every entry, so that the time does not tell which is wanted.
    fn column(&self, scalar: &U1024, column: u32) -> Projective {
        let wanted = (0..ROWS).fold(0, |bits, row| bits | u32::from(scalar.bit(row * COLUMNS + column).to_u8()) << row);
        let entries = self.sums().iter().zip(0_u32..);
        entries.fold(Projective::INFINITY, |chosen, (entry, index)| chosen.select(entry, index.ct_eq(&wanted)))
    }
}

/// The sum of the multiples. `None` for the point at infinity.
pub fn combine<const N: usize>(terms: [(Scalar, &Base); N]) -> Option<Point> {
    let terms = terms.map(|(scalar, base)| (scalar.retrieve(), base));
    let step = |sum: Projective, column| {
        terms.iter().fold(sum.add(&sum), |sum, (scalar, base)| sum.add(&base.column(scalar, column)))
    };
    (0..COLUMNS).rev().fold(Projective::INFINITY, step).to_point()
}
