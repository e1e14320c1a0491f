//! The errors of this crate's own calls. openraft gets them inside its `StorageError`.

/// A result whose error is this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database failed.
    #[error(transparent)]
    Engine(#[from] tierstone::Error),

    /// The database cannot be this node's store.
    #[error("the database cannot be this node's store: {0}")]
    Unsuitable(String),

    /// A table is not one that commands may use.
    #[error(
        "table {0:?} is not replicated: use a name that is not `default` and does not start with `raft.`"
    )]
    NotReplicated(String),

    /// The application's function failed.
    #[error("a command could not be applied: {0}")]
    Apply(String),

    /// The application's function panicked, or the store did.
    #[error("the store has stopped, because {0}")]
    Panicked(String),

    /// A value could not be serialized, or a stored one is not of the type that it is read as.
    #[error("cannot {0}")]
    Encoding(String),

    /// A snapshot is damaged or incomplete, or was used in the wrong direction. The state is as it
    /// was.
    #[error("the snapshot is refused: {0}")]
    BadSnapshot(&'static str),

    /// The store's thread could not start or has ended, or the runtime is shutting down.
    #[error("the store has stopped")]
    Stopped,
}
