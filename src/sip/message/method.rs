//! Request methods.

use std::fmt;

macro_rules! methods {
    ($($variant:ident $text:literal),* $(,)?) => {
        /// A request method. Method names are case-sensitive (RFC 3261 §7.1).
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Method {
            $(#[doc = concat!("`", $text, "`")] $variant,)*
            /// A method that is not in the IANA registry; the message has its name.
            Unknown,
        }

        impl Method {
            pub(crate) fn from_name(name: &str) -> Self {
                match name {
                    $($text => Self::$variant,)*
                    _ => Self::Unknown,
                }
            }

            pub(crate) fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                    Self::Unknown => "(unknown method)",
                }
            }
        }
    };
}

methods! {
    Ack "ACK", Bye "BYE", Cancel "CANCEL", Info "INFO", Invite "INVITE", Message "MESSAGE",
    Notify "NOTIFY", Options "OPTIONS", Prack "PRACK", Publish "PUBLISH", Refer "REFER",
    Register "REGISTER", Subscribe "SUBSCRIBE", Update "UPDATE",
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
