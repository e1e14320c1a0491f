//! Bytes in URLs. A parameter that nobody asks for is an error, so that a misspelt condition never
//! makes a write unconditional.

use std::collections::BTreeMap;

use axum::http::Uri;
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::failure::Failure;

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

pub fn escape(bytes: &[u8]) -> String {
    percent_encode(bytes, ESCAPED).to_string()
}

pub fn unescape(text: &str) -> Bytes {
    percent_decode_str(text).collect()
}

pub struct Query<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Query<'a> {
    pub fn parse(uri: &'a Uri, known: &[&str]) -> Result<Self, Failure> {
        let mut parameters = BTreeMap::new();
        for pair in uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            if !known.contains(&name) {
                return Err(Failure::bad_request(format!(
                    "this request takes the parameters {known:?}, and not {name:?}"
                )));
            }
            if parameters.insert(name, value).is_some() {
                return Err(Failure::bad_request(format!("{name:?} is given twice")));
            }
        }
        Ok(Self(parameters))
    }

    pub fn get(&self, name: &str) -> Option<Bytes> {
        self.0.get(name).map(|value| unescape(&value.replace('+', " ")))
    }

    pub fn flag(&self, name: &str) -> Result<bool, Failure> {
        match self.0.get(name).copied() {
            None | Some("false") => Ok(false),
            Some("" | "true") => Ok(true),
            Some(_) => {
                Err(Failure::bad_request(format!("{name:?} takes no value but true or false")))
            }
        }
    }
}
