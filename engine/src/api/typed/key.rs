//! How keys become bytes that sort as the keys do. These encodings are part of the stored format.

use bytes::Bytes;

/// A type whose values can be the keys of a table, which then sort as they do in Rust.
///
/// | Type | Its bytes |
/// | --- | --- |
/// | `u8` to `u128` | Big-endian |
/// | `i8` to `i128` | The same, with the top bit flipped |
/// | `bool` | 0 or 1 |
/// | `[u8; N]` | As they are |
/// | `String`, `Vec<u8>`, [`Bytes`] | Each zero byte as 0, 255; then 0, 0 |
/// | Tuples of up to eight | Their parts, one after the other |
///
/// A type of your own usually passes all three calls on to a type above. Its bytes must sort as its
/// values do, and no value's bytes may be the start of another's.
pub trait Key: Sized {
    /// It is stored with the table, which then opens with no key of another name.
    fn name() -> String;

    /// Appends its bytes to `out`.
    fn encode(&self, out: &mut Vec<u8>);

    /// Takes one from the start of `bytes`, unless they are not those of any.
    fn decode(bytes: &mut &[u8]) -> Option<Self>;
}

/// What keys of type `K` can start with: the first parts of a tuple, or the start of a string.
pub trait Prefix<K> {
    /// Appends the bytes that all those keys start with to `out`.
    fn encode_prefix(&self, out: &mut Vec<u8>);
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Key for $type {
            fn name() -> String {
                stringify!($type).into()
            }

            fn encode(&self, out: &mut Vec<u8>) {
                out.extend((self ^ Self::MIN).to_be_bytes());
            }

            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self::from_be_bytes(take(bytes)?) ^ Self::MIN)
            }
        }
    )*};
}

integers!(u8, u16, u32, u64, u128, i8, i16, i32, i64, i128);

impl Key for bool {
    fn name() -> String {
        "bool".into()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        u8::decode(bytes).filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }
}

impl<const N: usize> Key for [u8; N] {
    fn name() -> String {
        format!("[u8; {N}]")
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self);
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        take(bytes)
    }
}

/// What follows a zero byte: more of the string, or its end.
const ESCAPED: u8 = 0xff;
const END: u8 = 0;

fn escape(bytes: &[u8], out: &mut Vec<u8>) {
    for part in bytes.split_inclusive(|&byte| byte == 0) {
        out.extend(part);
        out.extend(part.ends_with(&[0]).then_some(ESCAPED));
    }
}

fn unescape(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let mut string = Vec::new();
    loop {
        string.extend(bytes.split_off(..bytes.iter().position(|&byte| byte == 0)?)?);
        match take(bytes)? {
            [_, END] => return Some(string),
            [_, ESCAPED] => string.push(0),
            _ => return None,
        }
    }
}

macro_rules! strings {
    ($($type:ty, $name:literal, $from_bytes:expr, starting with $($prefix:ty),*;)*) => {$(
        impl Key for $type {
            fn name() -> String {
                $name.into()
            }

            fn encode(&self, out: &mut Vec<u8>) {
                escape(self.as_ref(), out);
                out.extend([0, END]);
            }

            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                unescape(bytes).and_then($from_bytes)
            }
        }

        $(impl Prefix<$type> for $prefix {
            fn encode_prefix(&self, out: &mut Vec<u8>) {
                escape(self.as_ref(), out);
            }
        })*
    )*};
}

strings! {
    String, "string", |bytes| String::from_utf8(bytes).ok(), starting with str, String;
    Vec<u8>, "bytes", Some, starting with [u8], Vec<u8>;
    Bytes, "bytes", |bytes| Some(bytes.into()), starting with [u8], Bytes;
}

/// Makes each start of the list a prefix of the whole tuple.
macro_rules! prefixes {
    ($all:tt; $($first:ident $at:tt)*;) => {};
    (($($all:ident)*); $($first:ident $at:tt)*; $next:ident $next_at:tt $($rest:tt)*) => {
        impl<$($all: Key),*> Prefix<($($all,)*)> for ($($first,)* $next,) {
            fn encode_prefix(&self, out: &mut Vec<u8>) {
                self.encode(out);
            }
        }
        prefixes!(($($all)*); $($first $at)* $next $next_at; $($rest)*);
    };
}

macro_rules! tuples {
    ($(($($part:ident $at:tt)*))*) => {$(
        impl<$($part: Key),*> Key for ($($part,)*) {
            fn name() -> String {
                format!("({})", [$($part::name()),*].join(", "))
            }

            fn encode(&self, out: &mut Vec<u8>) {
                $(self.$at.encode(out);)*
            }

            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                Some(($($part::decode(bytes)?,)*))
            }
        }
        prefixes!(($($part)*); ; $($part $at)*);
    )*};
}

tuples! {
    (A 0)
    (A 0 B 1)
    (A 0 B 1 C 2)
    (A 0 B 1 C 2 D 3)
    (A 0 B 1 C 2 D 3 E 4)
    (A 0 B 1 C 2 D 3 E 4 F 5)
    (A 0 B 1 C 2 D 3 E 4 F 5 G 6)
    (A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7)
}
