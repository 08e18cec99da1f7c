//! A place on the earth, and how it is coded (TS 23.032 §6.1).

use crate::body::{Document, Element, Writer, XmlLimits};
use serde::{Deserialize, Serialize};
use std::fmt;

/// A coordinate has 24 bits, of which this is the sign.
const SIGN: u32 = 1 << 23;
const METRES_PER_DEGREE: f64 = 111_195.0;

/// In degrees north and east (WGS 84).
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Position {
    pub(crate) latitude: f64,
    pub(crate) longitude: f64,
}

/// Neither number is ever NaN.
impl Eq for Position {}

/// The latitude and the longitude, as they are coded.
pub(crate) fn coordinates(report: &Document<'_>) -> Option<[u32; 2]> {
    coded(report.root("location-info").ok()?.all("CurrentCoordinate").next()?)
}

/// Older clients put each number directly in its element.
fn coded(place: Element<'_>) -> Option<[u32; 2]> {
    let read = |name: &str| {
        let element = place.child(name)?;
        element.child("threebytes").unwrap_or(element).value()?.parse().ok().filter(|number| *number < 2 * SIGN)
    };
    Some([read("latitude")?, read("longitude")?])
}

impl Position {
    /// Gives `None` unless the latitude is within ±90 and the longitude within ±180.
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self { latitude, longitude })
    }

    /// Degrees north.
    pub fn latitude(self) -> f64 {
        self.latitude
    }

    /// Degrees east.
    pub fn longitude(self) -> f64 {
        self.longitude
    }

    /// As if the earth were flat between them, which it nearly is between two reports.
    pub(crate) fn metres_from(self, other: Self) -> f64 {
        let east = (self.longitude - other.longitude + 180.0).rem_euclid(360.0) - 180.0;
        (self.latitude - other.latitude).hypot(east * self.latitude.to_radians().cos()) * METRES_PER_DEGREE
    }

    pub(crate) fn of_report(text: impl AsRef<[u8]>) -> Option<Self> {
        coordinates(&Document::parse(text.as_ref(), XmlLimits::default()).ok()?).map(Self::decode)
    }

    pub(super) fn read(place: Element<'_>) -> Option<Self> {
        coded(place).map(Self::decode)
    }

    pub(super) fn write(self, xml: &mut Writer) {
        let half = f64::from(SIGN);
        let north = ((self.latitude.abs() / 90.0 * half) as u32).min(SIGN - 1) + SIGN * u32::from(self.latitude < 0.0);
        let east = (self.longitude / 180.0 * half).rem_euclid(2.0 * half) as u32 % (2 * SIGN);
        xml.element("CurrentCoordinate", &[], |xml| {
            for (name, number) in [("longitude", east), ("latitude", north)] {
                xml.element(name, &[("type", "Normal")], |xml| xml.value("threebytes", number));
            }
        });
    }

    fn decode([north, east]: [u32; 2]) -> Self {
        let (size, half) = (f64::from(north % SIGN), f64::from(SIGN));
        let latitude = if north < SIGN { size } else { -size } * 90.0 / half;
        let longitude = (f64::from(east) - if east < SIGN { 0.0 } else { 2.0 * half }) * 180.0 / half;
        Self { latitude, longitude }
    }
}

/// As `52.1900, -2.2200`.
impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.4}, {:.4}", self.latitude, self.longitude)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn south_is_a_sign_bit_and_west_a_twos_complement() {
        let place = "<latitude>12582912</latitude><longitude>12582912</longitude>";
        let report = format!("<location-info><CurrentCoordinate>{place}</CurrentCoordinate></location-info>");
        let position = Position::of_report(&report).unwrap();
        assert_eq!(position, Position { latitude: -45.0, longitude: -90.0 });
        assert_eq!(
            Position::of_report(Writer::document("location-info", &[], |xml| position.write(xml))),
            Some(position)
        );
    }

    #[test]
    fn the_way_across_the_date_line_is_short() {
        let [west, east] = [179.999, -179.999].map(|longitude| Position::new(60.0, longitude).unwrap());
        assert_eq!(west.metres_from(east).round(), 111.0);
        assert_eq!([Position::new(91.0, 0.0), Position::new(0.0, f64::NAN)], [None, None]);
    }
}
