//! Where a location report says that a client is (TS 24.379 annex F.3).

use super::{Document, Writer, XmlLimits};
use crate::sip::Body;
use serde::Serialize;

pub(crate) const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";
/// A coordinate has 24 bits, of which this is the sign (TS 23.032 §6.1).
const SIGN: u32 = 1 << 23;

/// In degrees north and east (WGS 84).
#[derive(Debug, Clone, Copy, PartialEq, Serialize, serde::Deserialize, utoipa::ToSchema)]
pub(crate) struct Position {
    pub latitude: f64,
    pub longitude: f64,
}

/// The latitude and the longitude, as they are coded. Older clients put each number directly in its element.
pub(crate) fn coordinates(report: &Document<'_>) -> Option<[u32; 2]> {
    let place = report.root("location-info").ok()?.all("CurrentCoordinate").next()?;
    let read = |name: &str| {
        let element = place.child(name)?;
        element.child("threebytes").unwrap_or(element).value()?.parse().ok().filter(|number| *number < 2 * SIGN)
    };
    Some([read("latitude")?, read("longitude")?])
}

impl Position {
    pub fn of_report(text: impl AsRef<[u8]>) -> Option<Self> {
        let [north, east] = coordinates(&Document::parse(text.as_ref(), XmlLimits::default()).ok()?)?;
        let (size, half) = (f64::from(north % SIGN), f64::from(SIGN));
        let latitude = if north < SIGN { size } else { -size } * 90.0 / half;
        let longitude = (f64::from(east) - if east < SIGN { 0.0 } else { 2.0 * half }) * 180.0 / half;
        Some(Self { latitude, longitude })
    }

    pub fn to_report(self) -> Body {
        let half = f64::from(SIGN);
        let north = ((self.latitude.abs() / 90.0 * half) as u32).min(SIGN - 1) + SIGN * u32::from(self.latitude < 0.0);
        let east = (self.longitude / 180.0 * half).rem_euclid(2.0 * half) as u32;
        let xml = Writer::document("location-info", &[("xmlns", "urn:3gpp:ns:mcpttLocationInfo:1.0")], |xml| {
            xml.element("Report", &[("ReportType", "Emergency")], |xml| {
                xml.element("CurrentLocation", &[], |xml| {
                    xml.element("CurrentCoordinate", &[], |xml| {
                        for (name, number) in [("longitude", east), ("latitude", north)] {
                            xml.element(name, &[("type", "Normal")], |xml| xml.value("threebytes", number));
                        }
                    });
                });
            });
        });
        Body::new(MEDIA_TYPE, xml)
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
        assert_eq!(Position::of_report(position.to_report().bytes), Some(position));
    }
}
