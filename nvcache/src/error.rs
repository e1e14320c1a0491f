//! Why a tier could not be opened.

/// The result of opening a tier.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a tier could not be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range or has an unknown name.
    #[error("{0}")]
    Setting(String),
}
