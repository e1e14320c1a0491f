//! What every page has. None needs another file, or runs a script.

use std::fmt::{self, Display, Write};

const STYLE: &str = include_str!("page.css");

/// Starts a page of this title.
pub struct Head<'a>(pub &'a str);

impl Display for Head<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Text(self.0);
        writeln!(f, r#"<!doctype html><html lang="en"><meta charset="utf-8">"#)?;
        writeln!(f, r#"<meta name="viewport" content="width=device-width">"#)?;
        writeln!(f, "<title>kvbench: {name}</title>\n<style>\n{STYLE}</style>\n<h1>{name}</h1>")
    }
}

/// A string that a browser shows as it is.
pub struct Text<'a>(pub &'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            plain => f.write_char(plain),
        })
    }
}
