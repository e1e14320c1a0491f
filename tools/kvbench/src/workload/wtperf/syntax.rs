//! The syntax of wtperf files: lists of `key=value`, where a value may be a list in turn.
//!
//! One level is parsed at a time. A quoted or bracketed value stays text, with a `\n` wherever its
//! line was continued, so that an error deep inside it still names the right line.

use anyhow::{Error, Result, anyhow, bail};

use crate::workload::limits::MAX_NESTING;
use crate::workload::settings::{Origin, Setting, Settings, excerpt};

/// Reads `text`, then `overrides`, each of which is one more line.
pub fn parse(text: &str, overrides: &[String]) -> Result<Settings> {
    let mut settings = Vec::new();
    let mut statement = String::new();
    let mut first_line = 1;
    let mut quoted = false;
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        let body = line.strip_suffix('\\');
        statement.push_str(strip_comment(body.unwrap_or(line), &mut quoted).trim_end());
        if body.is_some() {
            statement.push('\n');
        } else {
            settings.extend(list(&statement, Origin::Line(first_line))?);
            statement.clear();
            (first_line, quoted) = (number + 1, false);
        }
    }
    if !statement.trim().is_empty() {
        bail!("line {first_line}: the line is continued with \\, but the file ends");
    }
    for line in overrides {
        settings.extend(match line.split_once('=') {
            // The shell has taken the quotes of `-o conn_config="a=1,b=2"`.
            Some((key, value)) if key.ends_with("_config") && !value.starts_with(['"', '(']) => {
                list(&format!("{key}=({value})"), Origin::Override)?
            }
            _ => list(line, Origin::Override)?,
        });
    }
    Ok(Settings(settings))
}

/// The settings inside every value of `key`, in order: repeated lists add up.
pub fn nested(settings: &Settings, key: &str) -> Result<Settings> {
    let mut all = Vec::new();
    for setting in settings.0.iter().filter(|setting| setting.key == key) {
        all.extend(inside(setting)?.0);
    }
    Ok(Settings(all))
}

/// The settings inside one value.
pub fn inside(setting: &Setting) -> Result<Settings> {
    list(&setting.value, setting.origin).map(Settings)
}

/// A `#` starts a comment, unless it is inside quotes that close on the same line.
fn strip_comment<'a>(line: &'a str, quoted: &mut bool) -> &'a str {
    let last_quote = line.rfind('"');
    let mut chars = line.char_indices();
    while let Some((at, c)) = chars.next() {
        match c {
            '\\' => _ = chars.next(),
            '"' => *quoted = !*quoted,
            '#' if !(*quoted && last_quote > Some(at)) => return &line[..at],
            _ => {}
        }
    }
    line
}

/// A key without a value is `true`, and a group without a key has an empty one.
fn list(text: &str, origin: Origin) -> Result<Vec<Setting>> {
    let mut cursor = Cursor { rest: text, origin };
    let mut settings = Vec::new();
    loop {
        cursor.skip(|c| c.is_whitespace() || c == ',');
        if cursor.rest.is_empty() {
            return Ok(settings);
        }
        let (mut origin, mut quoted) = (cursor.origin, false);
        let is_group = cursor.rest.starts_with(['(', '[']);
        let key = if is_group { String::new() } else { cursor.token()? };
        let value = if is_group {
            cursor.token()?
        } else if cursor.rest.starts_with(['=', ':']) && !key.is_empty() {
            cursor.advance(1);
            cursor.skip(char::is_whitespace);
            (origin, quoted) = (cursor.origin, cursor.rest.starts_with('"'));
            cursor.token()?
        } else {
            "true".to_owned()
        };
        if !cursor.rest.is_empty() && !cursor.rest.starts_with(',') {
            return Err(cursor.error("expected a comma or the end of the line"));
        }
        settings.push(Setting { key, value, origin, quoted });
    }
}

struct Cursor<'a> {
    rest: &'a str,
    origin: Origin,
}

impl<'a> Cursor<'a> {
    fn error(&self, cause: &str) -> Error {
        anyhow!("{}: {cause}, at `{}`", self.origin, excerpt(self.rest))
    }

    fn advance(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        if let Origin::Line(line) = &mut self.origin {
            *line += taken.matches('\n').count();
        }
        self.rest = rest;
        taken
    }

    fn skip(&mut self, skipped: impl Fn(char) -> bool) -> &'a str {
        self.advance(self.rest.len() - self.rest.trim_start_matches(skipped).len())
    }

    /// A word, or what is between quotes or brackets.
    fn token(&mut self) -> Result<String> {
        if !self.rest.starts_with(['"', '(', '[']) {
            let word = self.skip(|c| !",=:\"()[]".contains(c));
            return Ok(word.trim().replace('\n', ""));
        }
        let enclosed = self.advance(self.enclosed_length()?);
        self.skip(char::is_whitespace);
        let inner = &enclosed[1..enclosed.len() - 1];
        Ok(if enclosed.starts_with('"') { unescape(inner) } else { inner.to_owned() })
    }

    /// The bytes up to and including the match of the quote or bracket at the cursor.
    fn enclosed_length(&self) -> Result<usize> {
        let mut awaited = Vec::new();
        let mut chars = self.rest.char_indices();
        while let Some((at, c)) = chars.next() {
            let quoted = awaited.last() == Some(&'"');
            match c {
                '\\' if quoted => _ = chars.next(),
                _ if awaited.last() == Some(&c) => _ = awaited.pop(),
                _ if quoted => {}
                '"' => awaited.push('"'),
                '(' => awaited.push(')'),
                '[' => awaited.push(']'),
                ')' | ']' => return Err(self.error("the brackets do not match")),
                _ => {}
            }
            if awaited.is_empty() {
                return Ok(at + 1);
            }
            if awaited.len() > MAX_NESTING {
                return Err(self.error(&format!("groups are nested over {MAX_NESTING} deep")));
            }
        }
        Err(self.error(match awaited.last() {
            Some('"') => "a quote is not closed",
            _ => "a bracket is not closed",
        }))
    }
}

fn unescape(text: &str) -> String {
    let mut chars = text.chars();
    std::iter::from_fn(|| match chars.next()? {
        '\\' => chars.next(),
        plain => Some(plain),
    })
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(settings: &Settings) -> Vec<(&str, &str)> {
        settings.0.iter().map(|s| (s.key.as_str(), s.value.as_str())).collect()
    }

    #[test]
    fn quotes_protect_commas_brackets_and_comment_signs() {
        let settings = parse(r#"a="x,(#\"y\"", b = 2 , c # three"#, &[]).unwrap();
        assert_eq!(pairs(&settings), [("a", r#"x,(#"y""#), ("b", "2"), ("c", "true")]);
    }

    #[test]
    fn a_setting_inside_a_continued_list_knows_its_own_line() {
        let text = "\nconf=\"a=1,\\\n  # why \\\n  b=(c=[x,y]), # and why \\\n  d\"\nlast=1";
        let settings = parse(text, &[]).unwrap();
        let inner = nested(&settings, "conf").unwrap();
        assert_eq!(pairs(&inner), [("a", "1"), ("b", "c=[x,y]"), ("d", "true")]);
        let lines: Vec<_> = inner.0.iter().map(|setting| setting.origin).collect();
        assert_eq!(lines, [2, 4, 5].map(Origin::Line));
        assert_eq!(settings.get("last").unwrap().origin, Origin::Line(6));
    }
}
