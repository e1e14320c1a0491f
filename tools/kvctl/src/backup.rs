//! `backup` and `copy`: a sound database, written again into a new directory.

use std::path::Path;

use serde_json::json;
use tierstone::Db;

use crate::access::Access;
use crate::cli::Copy;
use crate::failure::Result;
use crate::output::Output;

pub fn backup(db: &Db, to: &Path, out: &mut Output) -> Result {
    out.with_spinner("copying", || db.backup(to))?;
    report_copy(to, out)
}

pub fn copy(access: &Access, copy: &Copy, out: &mut Output) -> Result {
    let (options, db) = (access.for_copy(copy)?, access.read(&copy.from)?);
    out.with_spinner("copying", || db.backup_with(&copy.to, &options))?;
    report_copy(&copy.to, out)
}

fn report_copy(to: &Path, out: &mut Output) -> Result {
    out.result(&json!({ "to": to.to_string_lossy() }), format_args!("copied to {}", to.display()))
}
