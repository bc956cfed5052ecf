//! The location body (TS 24.379 annex F.3), with coordinates coded as in TS 23.032 clause 6.

use crate::iwf::Location;
use crate::leg::xml;
use crate::sip::{Content, Part};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";

const LATITUDE_STEP: f64 = 90.0 / (1 << 23) as f64;
const LONGITUDE_STEP: f64 = 360.0 / (1 << 24) as f64;
const SOUTH: u32 = 1 << 23;
/// TS 23.032 6.3 marks a depth with the top bit. The schema has a signed number, but some peers do too.
const DEPTH: u16 = 1 << 15;

/// A code stands for a range, and its middle survives being coded again.
pub fn from_codes(latitude: u32, longitude: u32, altitude: Option<i16>) -> Option<Location> {
    let north = (f64::from(latitude & !SOUTH) + 0.5) * LATITUDE_STEP;
    let east = (f64::from((longitude << 8).cast_signed() >> 8) + 0.5) * LONGITUDE_STEP;
    Location::new(if latitude & SOUTH == 0 { north } else { -north }, east, altitude)
        .filter(|_| (latitude | longitude) >> 24 == 0)
}

/// Latitude in sign and magnitude, longitude in two's complement.
pub fn to_codes(location: Location) -> (u32, u32) {
    let magnitude = ((location.latitude().abs() / LATITUDE_STEP) as u32).min(SOUTH - 1);
    let longitude = ((location.longitude() / LONGITUDE_STEP).floor() as i32).cast_unsigned() & 0xFF_FFFF;
    (if location.latitude() < 0.0 { magnitude | SOUTH } else { magnitude }, longitude)
}

/// Only coordinates are read: a cell identity means nothing to the other network.
pub fn read(content: &Content) -> Option<Location> {
    let document = xml::parse(content.part(MEDIA_TYPE)?, "location-info")
        .inspect_err(|reason| tracing::warn!(reason, "dropped a location"))
        .ok()?;
    let point = xml::find(xml::find(document.root(), "Report")?, "CurrentCoordinate")?;
    let altitude = xml::value(point, "altitude").and_then(read_altitude);
    from_codes(xml::value(point, "latitude")?.parse().ok()?, xml::value(point, "longitude")?.parse().ok()?, altitude)
}

fn read_altitude(text: &str) -> Option<i16> {
    text.parse().ok().or_else(|| Some(-(text.parse::<u16>().ok()? & !DEPTH).cast_signed()))
}

pub fn write(location: Location, is_emergency: bool) -> Part {
    let report_type = if is_emergency { "Emergency" } else { "NonEmergency" };
    let (latitude, longitude) = to_codes(location);
    let altitude = location
        .altitude
        .map(|metres| format!("<anyExt><altitude type=\"Normal\"><twobytes>{metres}</twobytes></altitude></anyExt>"));
    let body = format!(
        "{}<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\"><Report ReportType=\"{report_type}\">\
         <CurrentLocation><CurrentCoordinate>\
         <longitude type=\"Normal\"><threebytes>{longitude}</threebytes></longitude>\
         <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude>{}\
         </CurrentCoordinate></CurrentLocation></Report></location-info>",
        xml::DECLARATION,
        altitude.unwrap_or_default()
    );
    Part::new(MEDIA_TYPE, body)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn both_hemispheres_and_the_edges_are_coded_as_ts_23_032_says() {
        let codes = |latitude, longitude| to_codes(Location::new(latitude, longitude, None).unwrap());
        assert_eq!(codes(48.1402, 11.56), (4_486_991, 538_735));
        assert_eq!(codes(-33.883, -70.65), (11_546_732, 13_484_687));
        assert_eq!(codes(90.0, 180.0), (0x7F_FFFF, 0x80_0000));
        assert!(from_codes(1 << 24, 0, None).is_none());
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn a_location_survives_the_body(latitude in 0u32..1 << 24, longitude in 0u32..1 << 24, altitude in any::<Option<i16>>()) {
            let content = Content { parts: vec![write(from_codes(latitude, longitude, altitude).unwrap(), false)], ..Content::default() };
            let location = read(&content).unwrap();
            prop_assert_eq!((to_codes(location), location.altitude), ((latitude, longitude), altitude));
        }
    }
}
