//! Keys and values as a file gave them, and their conversion to types.
//!
//! The last setting of a key wins, and every error names the place and the text at fault.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use anyhow::{Error, Result, anyhow};

use super::limits::MAX_SECONDS;
use crate::units;

/// How like a known key an unknown one must be to pass for a misspelling of it.
pub const RESEMBLANCE: f64 = 0.7;

/// Where a setting was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Line(usize),
    Override,
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {line}"),
            Self::Override => write!(f, "option -o"),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    pub key: String,
    pub value: String,
    pub origin: Origin,
    /// Whether the value was in quotes.
    pub quoted: bool,
}

impl Setting {
    pub fn error(&self, cause: impl Display) -> Error {
        let (key, value) = (excerpt(&self.key), excerpt(&self.value));
        anyhow!("{}: {key}={value}: {cause}", self.origin)
    }

    pub fn is(&self, word: &str) -> bool {
        self.value.eq_ignore_ascii_case(word)
    }

    pub fn flag(&self) -> Result<bool> {
        match self.value.to_ascii_lowercase().as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(self.error("expected true or false")),
        }
    }

    /// A whole number, which may carry a binary unit such as `k` or `GB`.
    pub fn whole<T>(&self, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<u64> + PartialOrd + Display,
    {
        let number = units::parse_size(&self.value).map_err(|cause| self.error(cause))?;
        self.within(T::try_from(number).ok(), range)
    }

    pub fn real(&self, range: RangeInclusive<f64>) -> Result<f64> {
        let number = self.value.parse();
        let number = number.map_err(|_| self.error("expected a number such as 2 or 0.95"))?;
        self.within(Some(number), range)
    }

    /// Seconds, or milliseconds if they end in `ms`.
    pub fn seconds(&self) -> Result<f64> {
        let seconds = match self.value.strip_suffix("ms") {
            Some(millis) => millis.trim().parse().map(|millis: f64| millis / 1e3),
            None => self.value.parse(),
        };
        let seconds = seconds.map_err(|_| self.error("expected a number of seconds"))?;
        self.within(Some(seconds), 0.0..=MAX_SECONDS)
    }

    /// The name among `names` that the value spells, in any case.
    pub fn one_of(&self, names: &[&'static str]) -> Result<&'static str> {
        let name = names.iter().copied().find(|name| self.is(name));
        name.ok_or_else(|| self.error(format_args!("expected one of {}", names.join(", "))))
    }

    fn within<T: PartialOrd + Display>(
        &self,
        number: Option<T>,
        range: RangeInclusive<T>,
    ) -> Result<T> {
        let (low, high) = (range.start(), range.end());
        let number = number.filter(|number| range.contains(number));
        number.ok_or_else(|| self.error(format_args!("must be between {low} and {high}")))
    }
}

/// The start of `text`, safe to print on one line of a terminal.
pub fn excerpt(text: &str) -> String {
    const LENGTH: usize = 60;
    let mut shown: String = text.chars().filter(|c| !c.is_control()).take(LENGTH).collect();
    if text.chars().nth(LENGTH).is_some() {
        shown.push('…');
    }
    shown
}

/// Settings in the order in which they were written.
#[derive(Debug, Default)]
pub struct Settings(pub Vec<Setting>);

impl Settings {
    pub fn get(&self, key: &str) -> Option<&Setting> {
        self.0.iter().rfind(|setting| setting.key == key)
    }

    pub fn text<'a>(&'a self, key: &str, default: &'a str) -> &'a str {
        self.get(key).map_or(default, |setting| &setting.value)
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool> {
        self.get(key).map_or(Ok(default), Setting::flag)
    }

    pub fn whole<T>(&self, key: &str, default: T, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<u64> + PartialOrd + Display,
    {
        self.get(key).map_or(Ok(default), |setting| setting.whole(range))
    }

    /// A whole number for which zero, like absence, means "none".
    pub fn nonzero(&self, key: &str, max: u64) -> Result<Option<u64>> {
        Ok(Some(self.whole(key, 0, 0..=max)?).filter(|&number| number > 0))
    }

    pub fn real(&self, key: &str, default: f64, range: RangeInclusive<f64>) -> Result<f64> {
        self.get(key).map_or(Ok(default), |setting| setting.real(range))
    }

    /// A time for which zero, like absence, means "none".
    pub fn seconds(&self, key: &str) -> Result<Option<f64>> {
        let seconds = self.get(key).map(Setting::seconds).transpose()?;
        Ok(seconds.filter(|&seconds| seconds > 0.0))
    }

    /// One of `names`, of which the first is the default.
    pub fn one_of(&self, key: &str, names: &[&'static str]) -> Result<&'static str> {
        self.get(key).map_or(Ok(names[0]), |setting| setting.one_of(names))
    }
}

/// The keys of a format, or of one nested group in it. Lists of keys are separated by white space.
pub struct Vocabulary {
    /// Keys that the resolver reads.
    pub supported: &'static str,
    pub unmatched: &'static [Unmatched],
}

/// Keys that have no equivalent here.
pub struct Unmatched {
    keys: &'static str,
    harmless: Option<&'static str>,
    instead: &'static str,
}

impl Unmatched {
    pub const fn new(keys: &'static str, instead: &'static str) -> Self {
        Self { keys, harmless: None, instead }
    }

    /// Names the one value that asks for what happens anyway, and so needs no warning.
    pub const fn unless(mut self, value: &'static str) -> Self {
        self.harmless = Some(value);
        self
    }

    fn is_harmless(&self, setting: &Setting) -> bool {
        self.harmless.is_some_and(|value| {
            setting.is(value) || setting.flag().is_ok_and(|flag| value.parse() == Ok(flag))
        })
    }
}

impl Vocabulary {
    pub const fn of(supported: &'static str) -> Self {
        Self { supported, unmatched: &[] }
    }

    fn keys(&self) -> impl Iterator<Item = &'static str> {
        let unmatched = self.unmatched.iter().map(|unmatched| unmatched.keys);
        unmatched.chain([self.supported]).flat_map(str::split_whitespace)
    }

    pub fn knows(&self, key: &str) -> bool {
        self.keys().any(|known| known == key)
    }

    /// The known key most like `key`, and how alike they are, from 0 to 1.
    pub fn nearest(&self, key: &str) -> (&'static str, f64) {
        let key = excerpt(key).to_lowercase();
        self.keys()
            .map(|known| (known, strsim::normalized_damerau_levenshtein(known, &key)))
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .expect("a vocabulary has keys")
    }

    /// Refuses the first unknown key, and warns of those without an equivalent.
    pub fn review(&self, settings: &Settings, path: &str, warnings: &mut Warnings) -> Result<()> {
        if let Some(unknown) = settings.0.iter().find(|setting| !self.knows(&setting.key)) {
            let (key, nearest) = (excerpt(&unknown.key), self.nearest(&unknown.key).0);
            return Err(anyhow!(
                "{}: unknown setting `{path}{key}`; the nearest known name is `{nearest}`",
                unknown.origin
            ));
        }
        self.warn_of_unmatched(settings, path, warnings);
        Ok(())
    }

    pub fn warn_of_unmatched(&self, settings: &Settings, path: &str, warnings: &mut Warnings) {
        for unmatched in self.unmatched {
            for key in unmatched.keys.split_whitespace() {
                if settings.get(key).is_some_and(|setting| !unmatched.is_harmless(setting)) {
                    warnings.add(format_args!("{path}{key}"), unmatched.instead);
                }
            }
        }
    }
}

/// What is done instead of what a file asked, said once for each setting.
#[derive(Default)]
pub struct Warnings(std::collections::BTreeSet<String>);

impl Warnings {
    pub fn add(&mut self, setting: impl Display, instead: impl Display) {
        self.0.insert(format!("{setting}: {instead}"));
    }

    pub fn into_lines(self) -> Vec<String> {
        self.0.into_iter().collect()
    }
}
