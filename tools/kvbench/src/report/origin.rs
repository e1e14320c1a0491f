//! Where, when and how a run was started, so that a reader of its report can repeat it.

use std::time::SystemTime;

use crate::machine;

pub struct Origin {
    pub machine: String,
    pub date: String,
    pub command: String,
}

impl Origin {
    /// That of this process, at this moment.
    pub fn now() -> Self {
        let words = std::env::args_os().skip(1).map(|word| {
            let word = word.to_string_lossy();
            shlex::try_quote(&word).expect("an argument has no zero byte").into_owned()
        });
        Self {
            machine: format!("{}, {}", machine::describe(), std::env::consts::OS),
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            command: words.fold("kvbench".into(), |command, word| format!("{command} {word}")),
        }
    }
}
