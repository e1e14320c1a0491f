//! How values become bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why a value could not be encoded or decoded.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// A way to store values of type `V`. Give it to [`Db::typed_with`](crate::Db::typed_with).
///
/// ```
/// use tierstone::typed::{Codec, CodecError};
///
/// struct Text;
///
/// impl Codec<String> for Text {
///     const NAME: &str = "utf-8";
///
///     fn encode(value: &String) -> Result<Vec<u8>, CodecError> {
///         Ok(value.clone().into_bytes())
///     }
///
///     fn decode(bytes: &[u8]) -> Result<String, CodecError> {
///         Ok(str::from_utf8(bytes)?.into())
///     }
/// }
///
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = tierstone::Db::open(dir.path()).unwrap();
/// let names = db.typed_with::<u64, String, Text>("names").unwrap();
/// ```
pub trait Codec<V> {
    /// It is stored with the table, which then opens with no codec of another name.
    const NAME: &'static str;

    /// The bytes to store.
    fn encode(value: &V) -> Result<Vec<u8>, CodecError>;

    /// The value that all of `bytes` stand for.
    fn decode(bytes: &[u8]) -> Result<V, CodecError>;
}

/// The default codec: serde's values in CBOR (RFC 8949).
///
/// A struct's fields are stored with their names. So fields can be reordered, or added with
/// `#[serde(default)]`, and a value of another type is an error rather than a wrong value. As in JSON,
/// `Some(None)` and `Some(())` come back as `None`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cbor;

/// Decoding refuses a value that is nested deeper, rather than overflow the stack.
const DEEPEST: usize = 256;

impl<V: Serialize + DeserializeOwned> Codec<V> for Cbor {
    const NAME: &'static str = "cbor";

    fn encode(value: &V) -> Result<Vec<u8>, CodecError> {
        let mut bytes = Vec::with_capacity(128);
        ciborium::into_writer(value, &mut bytes)?;
        // Each level takes the first byte of an array, a map or a tag. What could not be read back
        // must not be stored.
        if bytes.iter().filter(|byte| (0x80..0xe0).contains(*byte)).count() >= DEEPEST / 2 {
            <Self as Codec<V>>::decode(&bytes)?;
        }
        Ok(bytes)
    }

    fn decode(mut bytes: &[u8]) -> Result<V, CodecError> {
        let value =
            ciborium::de::from_reader_with_recursion_limit(&mut bytes, DEEPEST).map_err(explain)?;
        if bytes.is_empty() { Ok(value) } else { Err("it goes on after the end of a value".into()) }
    }
}

fn explain(error: ciborium::de::Error<std::io::Error>) -> CodecError {
    use ciborium::de::Error;
    match error {
        Error::Io(_) => "it ends in the middle of a value".into(),
        Error::Syntax(offset) => format!("it is not CBOR at byte {offset}").into(),
        Error::Semantic(_, message) => message.into(),
        Error::RecursionLimitExceeded => format!("it is nested more than {DEEPEST} deep").into(),
    }
}
