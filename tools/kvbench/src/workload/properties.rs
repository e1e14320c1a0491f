//! The syntax of Java properties, in which YCSB's workloads are written.
//!
//! Unlike Java, this trims values: nobody means the space after `zipfian`.

use anyhow::{Context, Result};

use super::settings::{Origin, Setting, Settings, excerpt};

/// Reads `text`, then `overrides`, each of which is `key=value`.
pub fn parse(text: &str, overrides: &[String]) -> Result<Settings> {
    let mut settings = Vec::new();
    let mut lines = text.lines().map(str::trim).zip(1..);
    while let Some((first, number)) = lines.next() {
        if first.is_empty() || first.starts_with(['#', '!']) {
            continue;
        }
        let mut line = first.to_owned();
        while continues(&line) {
            line.pop();
            line.push_str(lines.next().map_or("", |(next, _)| next));
        }
        settings.push(split(&line, Origin::Line(number))?);
    }
    for line in overrides {
        settings.push(split(line.trim(), Origin::Override)?);
    }
    Ok(Settings(settings))
}

fn continues(line: &str) -> bool {
    line.chars().rev().take_while(|&c| c == '\\').count() % 2 == 1
}

fn split(line: &str, origin: Origin) -> Result<Setting> {
    let end = line.find(|c: char| c == '=' || c == ':' || c.is_whitespace());
    let (key, rest) = end
        .filter(|&end| end > 0)
        .map(|end| line.split_at(end))
        .with_context(|| format!("{origin}: expected key=value, found `{}`", excerpt(line)))?;
    let rest = rest.trim_start();
    let value = rest.strip_prefix(['=', ':']).unwrap_or(rest).trim();
    let value = unescape(value).with_context(|| format!("{origin}: \\u needs four hex digits"))?;
    Ok(Setting { key: key.to_owned(), value, origin, quoted: false })
}

fn unescape(value: &str) -> Option<String> {
    let mut units = Vec::new();
    let mut chars = value.chars();
    while let Some(c) = chars.next() {
        let plain = match (c == '\\').then(|| chars.next()).flatten() {
            None => c,
            Some('t') => '\t',
            Some('n') => '\n',
            Some('u') => {
                let digits: String = chars.by_ref().take(4).collect();
                units.push(u16::from_str_radix(&digits, 16).ok()?);
                continue;
            }
            Some(escaped) => escaped,
        };
        units.extend_from_slice(plain.encode_utf16(&mut [0; 2]));
    }
    Some(String::from_utf16_lossy(&units))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_separator_continuation_and_escape_of_java_is_read() {
        let text = "# no\n! nor\na=1\nb : 2\nc 3\nd = x\\\n   y\ne=caf\\u00e9\\:\\\\\nf=";
        let settings = parse(text, &["a = 9".into()]).unwrap();
        let values = ["a", "b", "c", "d", "e", "f"].map(|key| settings.text(key, "absent"));
        assert_eq!(values, ["9", "2", "3", "xy", "café:\\", ""]);
        assert_eq!(settings.get("e").unwrap().origin, Origin::Line(8));
    }
}
