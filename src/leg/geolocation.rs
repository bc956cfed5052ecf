//! A position conveyed by value with the Geolocation header (RFC 6442, RFC 5491).
//!
//! It is read so that it goes through the privacy check like any other. The header itself never
//! crosses, and a location by reference is never fetched.

use super::xml;
use crate::iwf::Location;
use crate::sip::Content;

pub const MEDIA_TYPE: &str = "application/pidf+xml";

/// The `pos` of a point, or of the centre of a circle or an ellipse: latitude, longitude, altitude.
pub fn read(content: &Content) -> Option<Location> {
    let document = xml::parse(content.part(MEDIA_TYPE)?, "presence").ok()?;
    let mut numbers = xml::value(xml::find(document.root(), "location-info")?, "pos")?
        .split_ascii_whitespace()
        .map(|text| text.parse::<f64>().ok());
    Location::new(numbers.next()??, numbers.next()??, numbers.next().flatten().map(|metres| metres as i16))
}
