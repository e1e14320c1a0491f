//! The `tierstone.*` properties, as the engine's options. One that is misspelled is an error.

use std::collections::BTreeMap;
use std::fmt::Display;

use tierstone::{Options, Tier};

use crate::Error;

const NAMES: [&str; 9] = [
    "dir",
    "cachesize",
    "durability",
    "compression",
    "directio",
    "tier.path",
    "tier.size",
    "tier.admission",
    "tier.medium",
];

/// Reads lines of `name=value`, whose names have lost their `tierstone.`.
pub fn parse(lines: &[String]) -> Result<Options, Error> {
    let properties = Properties(lines.iter().filter_map(|line| line.split_once('=')).collect());
    if let Some(unknown) = properties.0.keys().find(|name| !NAMES.contains(name)) {
        let names = NAMES.join(", ");
        return Err(Error::Property(format!(
            "tierstone.{unknown} is not a property; there are {names}"
        )));
    }
    let mut options = Options::new();
    if let Some(size) = properties.get("cachesize", size)? {
        options = options.cache_size(size);
    }
    if let Some(durability) = properties.get("durability", str::parse)? {
        options = options.durability(durability);
    }
    if let Some(compression) = properties.get("compression", str::parse)? {
        options = options.compression(compression);
    }
    if let Some(direct) = properties.get("directio", str::parse)? {
        options = options.direct_io(direct);
    }
    if properties.0.keys().any(|name| name.starts_with("tier.")) {
        options = options.tier(tier(&properties)?);
    }
    Ok(options)
}

struct Properties<'a>(BTreeMap<&'a str, &'a str>);

impl Properties<'_> {
    fn get<T, E: Display>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Error> {
        let parse = |value: &&str| {
            let parsed = parse(&value.to_ascii_lowercase());
            parsed.map_err(|cause| Error::Property(format!("tierstone.{name}={value}: {cause}")))
        };
        self.0.get(name).map(parse).transpose()
    }
}

fn tier(properties: &Properties) -> Result<Tier, Error> {
    let (Some(path), Some(size)) =
        (properties.0.get("tier.path"), properties.get("tier.size", size)?)
    else {
        return Err(Error::Property(
            "a tier needs tierstone.tier.path and tierstone.tier.size".into(),
        ));
    };
    let mut tier = Tier::new(path, size);
    if let Some(admission) = properties.get("tier.admission", str::parse)? {
        tier = tier.admission(admission);
    }
    if let Some(medium) = properties.get("tier.medium", str::parse)? {
        tier = tier.medium(medium);
    }
    Ok(tier)
}

fn size(text: &str) -> Result<u64, &'static str> {
    tierstone_units::parse_size(text).map_err(|_| "expected a size such as 256MiB")
}
