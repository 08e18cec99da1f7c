//! The names of the header fields that the stack and the service read or write.

use std::fmt;

macro_rules! names {
    ($($variant:ident $text:literal $($compact:literal)?),* $(,)?) => {
        /// A well-known header field name, whatever its case and in either form (RFC 3261 §7.3.3).
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Name {
            $(#[doc = concat!("`", $text, "`")] $variant,)*
        }

        impl Name {
            pub(crate) fn lookup(name: &str) -> Option<Self> {
                // Nearly every peer uses the registered spelling, which a `match` finds fastest.
                match name {
                    $($text => Some(Self::$variant),)*
                    $(_ if name.eq_ignore_ascii_case($text)
                        $(|| name.eq_ignore_ascii_case($compact))? => Some(Self::$variant),)*
                    _ => None,
                }
            }

            pub(crate) fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

names! {
    Accept "Accept",
    AcceptContact "Accept-Contact" "a",
    AcceptEncoding "Accept-Encoding",
    Allow "Allow",
    AllowEvents "Allow-Events" "u",
    AnswerMode "Answer-Mode",
    CallId "Call-ID" "i",
    Contact "Contact" "m",
    ContentDisposition "Content-Disposition",
    ContentEncoding "Content-Encoding" "e",
    ContentLength "Content-Length" "l",
    ContentType "Content-Type" "c",
    CSeq "CSeq",
    Event "Event" "o",
    Expires "Expires",
    From "From" "f",
    InfoPackage "Info-Package",
    MaxForwards "Max-Forwards",
    MinExpires "Min-Expires",
    MinSe "Min-SE",
    PAssertedIdentity "P-Asserted-Identity",
    PAssertedService "P-Asserted-Service",
    PAssociatedUri "P-Associated-URI",
    PChargingVector "P-Charging-Vector",
    PrivAnswerMode "Priv-Answer-Mode",
    Privacy "Privacy",
    RAck "RAck",
    RecordRoute "Record-Route",
    Require "Require",
    ResourcePriority "Resource-Priority",
    RetryAfter "Retry-After",
    Route "Route",
    RSeq "RSeq",
    SessionExpires "Session-Expires" "x",
    SipETag "SIP-ETag",
    SipIfMatch "SIP-If-Match",
    SubscriptionState "Subscription-State",
    Supported "Supported" "k",
    Timestamp "Timestamp",
    To "To" "t",
    Unsupported "Unsupported",
    Via "Via" "v",
    Warning "Warning",
    // New names go last, for each variant's number is public.
    AlertInfo "Alert-Info",
    FeatureCaps "Feature-Caps",
    UserAgent "User-Agent",
    Authorization "Authorization",
    WwwAuthenticate "WWW-Authenticate",
    ContentId "Content-ID",
    ReferSub "Refer-Sub",
    ReferTo "Refer-To" "r",
    Replaces "Replaces",
    TargetDialog "Target-Dialog",
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Which names a message has. Most that are asked for are absent, and this says so without a search.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Names {
    present: u64,
    repeated: u64,
}

impl Names {
    pub fn add(&mut self, name: Name) {
        self.repeated |= self.present & Self::bit(name);
        self.present |= Self::bit(name);
    }

    pub fn has(self, name: Name) -> bool {
        self.present & Self::bit(name) != 0
    }

    pub fn repeats(self, name: Name) -> bool {
        self.repeated & Self::bit(name) != 0
    }

    fn bit(name: Name) -> u64 {
        const { assert!((Name::TargetDialog as u32) < u64::BITS, "the last name must have a bit") };
        1 << name as u32
    }
}
