//! Moving the whole state from one node to another. Each side holds about one frame in memory, and
//! the receiver's state is untouched until all of it has arrived and been checked.

mod export;
mod frame;
mod staging;

use std::fmt;

use openraft::{RaftTypeConfig, Snapshot};
use tierstone::{Bytes, Db};

use self::export::Export;
use self::frame::Decoder;
use self::staging::Staging;
pub(crate) use self::staging::discard_unfinished;
use crate::error::{Error, Result};
use crate::record::unblock;
use crate::tables::{APPLIED, Meta, read_meta};

/// A snapshot as a stream of bytes. Name it as the `SnapshotData` of your type configuration.
///
/// The sender's `RaftNetwork::full_snapshot` [reads](Self::read) it to its end. The receiver gets an
/// empty one from `Raft::begin_receiving_snapshot`, [writes](Self::write) those bytes to it, and
/// passes what [`finish`](Self::finish) returns to `Raft::install_full_snapshot`. Within one process,
/// the sender's snapshot can be passed there as it is.
///
/// Dropping it discards what has arrived. After an error or a cancelled call, every call fails.
pub struct SnapshotData(Option<Side>);

enum Side {
    Outgoing(Box<Export>),
    Incoming(Decoder, Staging),
}

const SPOILT: Error = Error::BadSnapshot("an earlier call on it failed or was cancelled");
const NOT_INCOMING: Error = Error::BadSnapshot("it is one to send, not one to receive");

impl SnapshotData {
    pub(crate) fn outgoing<C>(view: tierstone::Snapshot) -> Result<Snapshot<C>>
    where
        C: RaftTypeConfig<SnapshotData = Self>,
    {
        let meta = read_meta::<C>(&view, APPLIED)?;
        let side = Side::Outgoing(Box::new(Export::new(view)?));
        Ok(Snapshot { meta, snapshot: Box::new(Self(Some(side))) })
    }

    pub(crate) fn incoming(db: Db) -> Self {
        Self(Some(Side::Incoming(Decoder::default(), Staging::new(db))))
    }

    /// Lends the side to `work` off the executor, and takes it back only if that succeeds.
    async fn with<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Side) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut side = self.0.take().ok_or(SPOILT)?;
        let (result, side) = unblock(move || Ok((work(&mut side)?, side))).await?;
        self.0 = Some(side);
        Ok(result)
    }

    /// The next bytes to send, or `None` at the end. They are about 256 KiB, or more by one large row.
    pub async fn read(&mut self) -> Result<Option<Bytes>> {
        self.with(|side| match side {
            Side::Outgoing(export) => Ok(export.next_frame()?.map(Bytes::from)),
            Side::Incoming(..) => Err(Error::BadSnapshot("it is one to receive, not one to send")),
        })
        .await
    }

    /// Checks and stores the next bytes that have arrived. They may be split and joined at will.
    ///
    /// # Errors
    ///
    /// [`Error::BadSnapshot`] as soon as they are not what was sent.
    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.with(move |side| match side {
            Side::Incoming(decoder, staging) => decoder.feed(&bytes, |frame| staging.take(frame)),
            Side::Outgoing(_) => Err(NOT_INCOMING),
        })
        .await
    }

    /// Makes what has arrived ready to install. The stream carries its own metadata.
    ///
    /// # Errors
    ///
    /// [`Error::BadSnapshot`] if bytes are missing or left over.
    pub async fn finish<C>(mut self: Box<Self>) -> Result<Snapshot<C>>
    where
        C: RaftTypeConfig<SnapshotData = Self>,
    {
        let meta = self.with(|side| match side {
            Side::Incoming(decoder, staging) if decoder.is_between_frames() => staging.meta::<C>(),
            Side::Incoming(..) => Err(Error::BadSnapshot("it ends in the middle of a frame")),
            Side::Outgoing(_) => Err(NOT_INCOMING),
        });
        Ok(Snapshot { meta: meta.await?, snapshot: self })
    }

    /// Replaces the state of `db`. It blocks.
    pub(crate) fn install<C: RaftTypeConfig>(self, db: Db, expected: &Meta<C>) -> Result<()> {
        let staging = match self.0.ok_or(SPOILT)? {
            Side::Incoming(_, staging) => staging,
            Side::Outgoing(mut export) => {
                let (mut decoder, mut staging) = (Decoder::default(), Staging::new(db));
                while let Some(bytes) = export.next_frame()? {
                    decoder.feed(&bytes, |frame| staging.take(frame))?;
                }
                staging
            }
        };
        if staging.meta::<C>()? != *expected {
            return Err(Error::BadSnapshot("its metadata is that of another snapshot"));
        }
        staging.install()
    }
}

impl fmt::Debug for SnapshotData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotData").finish_non_exhaustive()
    }
}
