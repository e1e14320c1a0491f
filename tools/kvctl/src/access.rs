//! Opening databases. Only [`Access::write`] can change a database or create one, and
//! no message ever repeats the encryption key.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use hex::FromHex;
use tierstone::{Db, Durability, EncryptionKey, Options};

use crate::cli::Cli;
use crate::failure::{Failure, Result};

const KEY_VARIABLE: &str = "TIERSTONE_KEY";
/// More than any key file holds, so that naming a device by mistake does not read for ever.
const KEY_FILE_LIMIT: u64 = 1024;

/// The options that every command opens with.
pub struct Access {
    pub options: Options,
}

impl Access {
    pub fn new(cli: &Cli) -> Result<Self> {
        let mut options = Options::new()
            .cache_size(cli.cache_size)
            // What is reported as written must stay written.
            .durability(Durability::Sync)
            .compression(cli.compression);
        if let Some(key) = encryption_key(cli.key_file.as_deref())? {
            options = options.encryption_key(EncryptionKey::new(key));
        }
        Ok(Self { options })
    }

    pub fn read(&self, dir: &Path) -> Result<Db> {
        Ok(self.options.clone().read_only(true).open(dir)?)
    }

    pub fn write(&self, dir: &Path, create: bool) -> Result<Db> {
        Ok(self.options.clone().create(create).open(dir)?)
    }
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
