//! What a version does to its key.

/// What a commit does to one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// It gets this value.
    Put(&'a [u8]),
    /// The same, for a value that cost the log little because most of it is as it was. Writing it out
    /// would cost much more, so that waits for a checkpoint, or until memory is short.
    Modified(&'a [u8]),
    /// These bytes overwrite its value from this offset on. Each read applies them, so it is only for
    /// a tree that cannot be written.
    Patch(u32, &'a [u8]),
    /// It is deleted.
    Delete,
}

impl<'a> Change<'a> {
    /// The bytes that it carries.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Put(bytes) | Self::Modified(bytes) | Self::Patch(_, bytes) => bytes,
            Self::Delete => &[],
        }
    }
}

/// Overwrites `value` from `offset` on, growing it with zeros if need be.
pub fn patch(value: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    value.resize(value.len().max(end), 0);
    value[offset..end].copy_from_slice(bytes);
}
