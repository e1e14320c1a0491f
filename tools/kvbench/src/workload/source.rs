//! Finds a workload by path or by name, and tells its format from its keys alone.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::limits::MAX_FILE_SIZE;
use super::settings::{RESEMBLANCE, Vocabulary};
use super::{Workload, builtin, mixgraph, properties, text, wtperf, ycsb};
use crate::units;

impl Workload {
    /// Reads the file at `source` or, if there is none, the built-in workload of that name.
    /// Each of `overrides` is one more line of it.
    pub fn open(source: &Path, overrides: &[String]) -> Result<Self> {
        let name = source.file_name().unwrap_or_default().to_string_lossy();
        read(source)
            .and_then(|bytes| Self::parse(&name, &bytes, overrides))
            .with_context(|| format!("workload {}", source.display()))
    }

    /// The built-in workload of that name, whatever files there are.
    pub fn builtin(name: &str, overrides: &[String]) -> Result<Self> {
        let builtin =
            builtin::find(name).with_context(|| format!("no built-in workload {name}"))?;
        Self::parse(name, builtin.text.as_bytes(), overrides)
    }

    pub fn parse(name: &str, bytes: &[u8], overrides: &[String]) -> Result<Self> {
        let text = text::decode(bytes)?;
        let as_wtperf = evidence(&text, &wtperf::VOCABULARY);
        let as_properties =
            evidence(&text, &ycsb::VOCABULARY).max(evidence(&text, &mixgraph::VOCABULARY));
        ensure!(
            as_wtperf + as_properties > 0.0,
            "the file has no YCSB or wtperf setting, such as recordcount=1000 or icount=1000"
        );
        let mut workload = if as_wtperf >= as_properties {
            wtperf::resolve(&text, overrides)?
        } else {
            let settings = properties::parse(&text, overrides)?;
            match settings.get("workload") {
                Some(class) if class.is("mixgraph") => mixgraph::resolve(&settings)?,
                _ => ycsb::resolve(&settings)?,
            }
        };
        workload.name = name.to_owned();
        Ok(workload)
    }
}

fn read(source: &Path) -> Result<Vec<u8>> {
    let name = source.to_string_lossy();
    if let Some(builtin) = builtin::find(&name).filter(|_| !source.is_file()) {
        return Ok(builtin.text.into());
    }
    let file = match File::open(source) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("no such file, and no such built-in workload (see `kvbench list`)")
        }
        other => other?,
    };
    let mut bytes = Vec::new();
    file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_SIZE,
        "the file is too large for a workload: the limit is {}",
        units::size(MAX_FILE_SIZE)
    );
    Ok(bytes)
}

/// How well the first words of the first lines fit a format.
fn evidence(text: &str, vocabulary: &Vocabulary) -> f64 {
    let ends_key = |c: char| !c.is_alphanumeric() && c != '_' && c != '.';
    text.lines()
        .filter_map(|line| line.trim_start().split(ends_key).next())
        .filter(|key| !key.is_empty())
        .take(200)
        .map(|key| vocabulary.nearest(key).1)
        .filter(|&likeness| likeness >= RESEMBLANCE)
        .sum()
}
