//! A position on the WGS 84 ellipsoid.

/// Has neither `Debug` nor `Display` nor `Serialize`, so it cannot end up in a log or a record.
#[derive(Clone, Copy, PartialEq)]
pub struct Location {
    latitude: f64,
    longitude: f64,
    /// In metres.
    pub altitude: Option<i16>,
}

impl Location {
    /// In degrees, north and east positive.
    pub fn new(latitude: f64, longitude: f64, altitude: Option<i16>) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self { latitude, longitude, altitude })
    }

    pub fn latitude(self) -> f64 {
        self.latitude
    }

    pub fn longitude(self) -> f64 {
        self.longitude
    }
}
