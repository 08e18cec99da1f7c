//! Putting text together. What every call writes is written this way, for `fmt` takes several times as long.

use std::fmt::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// A piece of text, or a tuple of such.
pub(crate) trait Text {
    fn append_to(&self, out: &mut String);

    /// About how many bytes it has; for strings and tokens, exactly.
    fn room(&self) -> usize {
        16
    }

    fn joined(&self) -> String {
        let mut out = String::with_capacity(self.room());
        self.append_to(&mut out);
        out
    }
}

impl Text for str {
    #[inline]
    fn append_to(&self, out: &mut String) {
        out.push_str(self);
    }

    fn room(&self) -> usize {
        self.len()
    }
}

impl<T: Text> Text for Option<T> {
    fn append_to(&self, out: &mut String) {
        for text in self.iter() {
            text.append_to(out);
        }
    }

    fn room(&self) -> usize {
        self.as_ref().map_or(0, T::room)
    }
}

impl Text for fmt::Arguments<'_> {
    fn append_to(&self, out: &mut String) {
        let _ = out.write_fmt(*self);
    }
}

impl Text for IpAddr {
    fn append_to(&self, out: &mut String) {
        match self {
            Self::V4(address) => {
                let [a, b, c, d] = address.octets().map(u16::from);
                ((a, ".", b, "."), (c, ".", d)).append_to(out)
            }
            Self::V6(address) => format_args!("{address}").append_to(out),
        }
    }
}

impl Text for SocketAddr {
    fn append_to(&self, out: &mut String) {
        match self {
            Self::V4(_) => (self.ip(), ":", self.port()).append_to(out),
            Self::V6(address) => format_args!("{address}").append_to(out),
        }
    }
}

impl<T: Text + ?Sized> Text for &T {
    #[inline]
    fn append_to(&self, out: &mut String) {
        T::append_to(self, out);
    }

    fn room(&self) -> usize {
        T::room(self)
    }
}

macro_rules! strings {
    ($($string:ty),*) => {$(
        impl Text for $string {
            fn append_to(&self, out: &mut String) {
                out.push_str(self);
            }

            fn room(&self) -> usize {
                self.len()
            }
        }
    )*};
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Text for $number {
            fn append_to(&self, out: &mut String) {
                out.push_str(itoa::Buffer::new().format(*self));
            }
        }
    )*};
}

macro_rules! tuples {
    ($(($($piece:ident $place:tt),*)),*) => {$(
        impl<$($piece: Text),*> Text for ($($piece,)*) {
            #[inline]
            fn append_to(&self, out: &mut String) {
                $(self.$place.append_to(out);)*
            }

            fn room(&self) -> usize {
                0 $(+ self.$place.room())*
            }
        }
    )*};
}

strings!(String, Box<str>, Arc<str>);
numbers!(u16, u32, u64, usize, i32);
tuples!((A 0, B 1), (A 0, B 1, C 2), (A 0, B 1, C 2, D 3), (A 0, B 1, C 2, D 3, E 4));
