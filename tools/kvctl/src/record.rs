//! A row as JSON. Text goes in a field of its own name, and any other bytes in that name with
//! `_base64`, so every byte string round-trips and ordinary data stays readable.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize};

use crate::escape::is_unprintable;

/// One line of a dump. With a table alone, it says that the table exists.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Record {
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "not_null")]
    table: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "not_null")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "not_null")]
    key_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "not_null")]
    value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "not_null")]
    value_base64: Option<String>,
}

/// A null table would otherwise mean the default one.
fn not_null<'de, D: Deserializer<'de>>(field: D) -> Result<Option<String>, D::Error> {
    String::deserialize(field).map(Some)
}

/// What a line of input asks for.
pub struct Entry {
    pub table: Option<String>,
    pub row: Option<(Vec<u8>, Vec<u8>)>,
}

impl Record {
    pub fn table(name: &str) -> Self {
        Self { table: Some(name.into()), ..Self::default() }
    }

    pub fn row(table: &str, key: &[u8], value: Option<&[u8]>) -> Self {
        let ((key, key_base64), (value, value_base64)) = (encode(Some(key)), encode(value));
        Self { table: Some(table.into()), key, key_base64, value, value_base64 }
    }
}

impl Entry {
    /// Reads one line of JSON, or says what is wrong with it.
    pub fn parse(line: &str) -> Result<Self, String> {
        // Serde would also take an array, as the fields in order.
        if !line.trim_start().starts_with('{') {
            return Err(r#"expected one object a line, such as {"key":"k","value":"v"}"#.into());
        }
        let record: Record = serde_json::from_str(line).map_err(|error| explain(line, &error))?;
        let key = decode("key", record.key, record.key_base64)?;
        let value = decode("value", record.value, record.value_base64)?;
        let row = match (key, value) {
            (Some(key), Some(value)) => Some((key, value)),
            (Some(_), None) => return Err("there is no `value` or `value_base64`".into()),
            (None, None) if record.table.is_some() => None,
            (None, _) => return Err("there is no `key` or `key_base64`".into()),
        };
        Ok(Self { table: record.table, row })
    }
}

fn explain(line: &str, error: &serde_json::Error) -> String {
    if line.contains("}\r{") {
        return "lines end in CR alone: convert them to LF or CRLF".into();
    }
    // Each line is parsed alone, so the parser's line number would mislead.
    let problem = error.to_string().replace(" at line 1 column ", " at column ");
    // Tracking the field slows parsing, so only a bad line is parsed that way.
    let parser = &mut serde_json::Deserializer::from_str(line);
    match serde_path_to_error::deserialize::<_, Record>(parser) {
        Err(error) if problem.starts_with("invalid type") => {
            format!("`{}`: {problem}", error.path())
        }
        _ => problem,
    }
}

/// The bytes as text, or else as base64.
pub fn encode(bytes: Option<&[u8]>) -> (Option<String>, Option<String>) {
    let Some(bytes) = bytes else { return (None, None) };
    let is_plain = |c| !is_unprintable(c) || matches!(c, '\t' | '\n' | '\r');
    match str::from_utf8(bytes) {
        Ok(text) if text.chars().all(is_plain) => (Some(text.into()), None),
        _ => (None, Some(BASE64_STANDARD.encode(bytes))),
    }
}

fn decode(
    field: &str,
    text: Option<String>,
    base64: Option<String>,
) -> Result<Option<Vec<u8>>, String> {
    match (text, base64) {
        (text, None) => Ok(text.map(String::into_bytes)),
        (None, Some(base64)) => BASE64_STANDARD
            .decode(base64)
            .map(Some)
            .map_err(|error| format!("`{field}_base64` is not base64 ({error})")),
        (Some(_), Some(_)) => Err(format!("give `{field}` or `{field}_base64`, not both")),
    }
}
