//! Opening databases. Only [`Access::write`] can change a database or create one, and
//! no message ever repeats the encryption key.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use hex::FromHex;
use tierstone::{Db, Durability, EncryptionKey, Options};

use crate::cli::{Cli, Copy};
use crate::failure::{Failure, Result};

const KEY_VARIABLE: &str = "TIERSTONE_KEY";
/// More than any key file holds, so that naming a device by mistake does not read for ever.
const KEY_FILE_LIMIT: u64 = 1024;

/// The options that every command opens with.
pub struct Access {
    pub options: Options,
    without_key: Options,
}

impl Access {
    pub fn new(cli: &Cli) -> Result<Self> {
        let without_key = Options::new()
            .cache_size(cli.cache_size)
            // What is reported as written must stay written.
            .durability(Durability::Sync)
            .keep_settings(true);
        let without_key = cli.compression.into_iter().fold(without_key, Options::compression);
        Ok(Self { options: with_key(&without_key, cli.key_file.as_deref())?, without_key })
    }

    /// The options of a copy. It keeps the original's key unless told otherwise.
    pub fn for_copy(&self, copy: &Copy) -> Result<Options> {
        match &copy.new_key_file {
            Some(file) => with_key(&self.without_key, Some(file)),
            None if copy.decrypt => Ok(self.without_key.clone()),
            None => Ok(self.options.clone()),
        }
    }

    /// It works beside a writer, and never keeps one out.
    pub fn read(&self, dir: &Path) -> Result<Db> {
        Ok(self.options.attach(dir)?)
    }

    pub fn write(&self, dir: &Path, create: bool) -> Result<Db> {
        Ok(self.options.clone().create(create).open(dir)?)
    }
}

fn with_key(options: &Options, file: Option<&Path>) -> Result<Options> {
    Ok(match encryption_key(file)? {
        Some(key) => options.clone().encryption_key(EncryptionKey::new(key)),
        None => options.clone(),
    })
}

fn encryption_key(file: Option<&Path>) -> Result<Option<[u8; 32]>> {
    let from_hex = |digits: &[u8]| <[u8; 32]>::from_hex(digits.trim_ascii()).ok();
    let (key, rule) = if let Some(path) = file {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(KEY_FILE_LIMIT).read_to_end(&mut bytes))
            .map_err(Failure::reading(path))?;
        let key = bytes[..].try_into().ok().or_else(|| from_hex(&bytes));
        (key, format!("the key file {} must hold 32 bytes, or 64 hex digits", path.display()))
    } else if let Some(digits) = std::env::var_os(KEY_VARIABLE) {
        // An empty one is refused too, or a script's slip would create a database in the clear.
        let rule = format!("{KEY_VARIABLE} must hold 64 hex digits, or be unset");
        (from_hex(digits.as_encoded_bytes()), rule)
    } else {
        return Ok(None);
    };
    key.map(Some).ok_or(Failure::Invalid(rule))
}
