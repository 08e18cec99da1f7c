//! The names that a recording session adds to SIP (RFC 7866 §6, §9).

pub(crate) const OPTION: &str = "siprec";
/// The feature tag in the Contact of a recording client.
pub(crate) const CLIENT_TAG: &str = "+sip.src";
pub(crate) const METADATA: &str = "application/rs-metadata+xml";
/// The types under which recorders ask for a snapshot of the metadata.
pub(crate) const REQUEST_TYPES: [&str; 3] = [METADATA, "application/rs-metadata", "application/rs-metadata-request"];

/// The header line that goes with a body of this type, if it needs one.
pub(super) fn disposition(media_type: &str) -> &'static str {
    if media_type == METADATA { "Content-Disposition: recording-session\r\n" } else { "" }
}
