//! The train position of tag 6: 112 bits, most significant first (TS 102 610 5.6).

use crate::iwf::Location;

const OCTETS: usize = 14;
/// Latitude and longitude as degrees, minutes, hundredths of a second and hemisphere; then height,
/// speed, heading, age, distance, its scale, and spare bits.
const WIDTHS: [u32; 15] = [7, 6, 13, 1, 8, 6, 13, 1, 13, 6, 6, 11, 14, 2, 5];
const HEIGHT_OFFSET: i16 = 100;
const MAX_HEIGHT: i16 = 4500;
const NO_ODOMETRY: u32 = 3;
const HUNDREDTHS_PER_MINUTE: u32 = 6000;
const HUNDREDTHS_PER_DEGREE: u32 = 60 * HUNDREDTHS_PER_MINUTE;

pub fn decode(value: &[u8]) -> Option<Location> {
    let mut bits =
        <&[u8; OCTETS]>::try_from(value).ok()?.iter().fold(0, |bits, octet| bits << 8 | u128::from(*octet)) << 16;
    let fields = WIDTHS.map(|width| {
        let field = (bits >> (128 - width)) as u32;
        bits <<= width;
        field
    });
    let angle = |fields: &[u32], is_positive: bool| {
        let hundredths = fields[0] * HUNDREDTHS_PER_DEGREE + fields[1] * HUNDREDTHS_PER_MINUTE + fields[2];
        let degrees = f64::from(hundredths) / f64::from(HUNDREDTHS_PER_DEGREE);
        (fields[1] < 60 && fields[2] < HUNDREDTHS_PER_MINUTE).then_some(if is_positive { degrees } else { -degrees })
    };
    // A set bit is north, but west.
    let (latitude, longitude) = (angle(&fields[..3], fields[3] == 1)?, angle(&fields[4..7], fields[7] == 0)?);
    Location::new(latitude, longitude, Some(fields[8] as i16 - HEIGHT_OFFSET).filter(|height| *height <= MAX_HEIGHT))
}

/// No code for "unknown" is known, so a missing height is sent as 0 m, like speed, heading and age.
pub fn encode(location: Location) -> [u8; OCTETS] {
    let angle = |degrees: f64, hemisphere: bool| {
        let hundredths = (degrees.abs() * f64::from(HUNDREDTHS_PER_DEGREE)).round() as u32;
        [
            hundredths / HUNDREDTHS_PER_DEGREE,
            hundredths / HUNDREDTHS_PER_MINUTE % 60,
            hundredths % HUNDREDTHS_PER_MINUTE,
            hemisphere.into(),
        ]
    };
    let height = location.altitude.unwrap_or(0).clamp(-HEIGHT_OFFSET, MAX_HEIGHT) + HEIGHT_OFFSET;
    let fields = angle(location.latitude(), location.latitude() >= 0.0)
        .into_iter()
        .chain(angle(location.longitude(), location.longitude() < 0.0))
        .chain([height as u32, 0, 0, 0, 0, NO_ODOMETRY, 0]);
    let octets =
        fields.zip(WIDTHS).fold(0, |bits: u128, (field, width)| bits << width | u128::from(field)).to_be_bytes();
    std::array::from_fn(|index| octets[index + 16 - OCTETS])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_vector_that_wireshark_decodes_is_read_and_written() {
        let location = decode(&hex::decode("604264A170AF4426C31B00A04B20").unwrap()).unwrap();
        assert!((location.latitude() - (48.0 + 8.0 / 60.0 + 24.5 / 3600.0)).abs() < 1e-9);
        assert!((location.longitude() - (11.0 + 33.0 / 60.0 + 30.25 / 3600.0)).abs() < 1e-9);
        assert_eq!(location.altitude, Some(520));
        assert_eq!(hex::encode_upper(encode(location)), "604264A170AF4426C00000000060");
        assert!(decode(&[0xFF; OCTETS]).is_none());
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(1000))]

        #[test]
        fn a_position_survives_to_a_hundredth_of_a_second(latitude in -90.0..=90.0, longitude in -180.0..=180.0) {
            let location = decode(&encode(Location::new(latitude, longitude, None).unwrap())).unwrap();
            prop_assert!((location.latitude() - latitude).abs() < 1.4e-6 && (location.longitude() - longitude).abs() < 1.4e-6);
        }
    }
}
