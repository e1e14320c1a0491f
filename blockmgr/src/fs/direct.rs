//! Direct I/O for callers that know nothing of alignment.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use parking_lot::RwLock;

/// No device in use wants buffers or offsets aligned to more.
const MAX_ALIGN: usize = 4096;

/// A large block moves in pieces, so that the aligned copy stays small.
const PIECE: usize = 1 << 20;

pub(super) struct Direct {
    /// The device's sector.
    align: usize,
    /// Held exclusively to rewrite part of a sector, so that two writers never share one.
    sectors: RwLock<()>,
}

impl Direct {
    #[cfg(target_os = "linux")]
    pub fn enable(file: &File) -> io::Result<Self> {
        use rustix::fs::{AtFlags, OFlags, StatxFlags, fcntl_getfl, fcntl_setfl, statx};

        fcntl_setfl(file, fcntl_getfl(file)? | OFlags::DIRECT)
            .map_err(|_| io::Error::from(ErrorKind::Unsupported))?;
        let align = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
            .ok()
            .filter(|stat| stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0)
            .map_or(MAX_ALIGN, |stat| stat.stx_dio_offset_align as usize);
        if !(1..=MAX_ALIGN).contains(&align) {
            return Err(ErrorKind::Unsupported.into());
        }
        Ok(Self { align, sectors: RwLock::new(()) })
    }

    #[cfg(not(target_os = "linux"))]
    pub fn enable(_: &File) -> io::Result<Self> {
        Err(ErrorKind::Unsupported.into())
    }

    /// Calls `f` with an aligned buffer that covers the range, its offset in the file, and where
    /// in it the range starts.
    fn with_sectors(
        &self,
        offset: u64,
        len: usize,
        f: impl FnOnce(&mut [u8], u64, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let skip = (offset % self.align as u64) as usize;
        let span = (skip + len).next_multiple_of(self.align);
        let mut memory = vec![0; span + MAX_ALIGN];
        let start = memory.as_ptr().addr().wrapping_neg() % MAX_ALIGN;
        f(&mut memory[start..start + span], offset - skip as u64, skip)
    }

    /// Reads until `sectors` is full or the file ends, and returns how much there was.
    fn fill(&self, file: &File, sectors: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < sectors.len() && done.is_multiple_of(self.align) {
            match file.read_at(&mut sectors[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(n) => done += n,
                Err(e) if e.kind() == ErrorKind::Interrupted => {}
                Err(e) => return Err(e),
            }
        }
        Ok(done)
    }

    pub fn read(&self, file: &File, buf: &mut [u8], offset: u64) -> io::Result<()> {
        for (piece, at) in buf.chunks_mut(PIECE).zip((offset..).step_by(PIECE)) {
            self.with_sectors(at, piece.len(), |sectors, start, skip| {
                if self.fill(file, sectors, start)? < skip + piece.len() {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                piece.copy_from_slice(&sectors[skip..skip + piece.len()]);
                Ok(())
            })?;
        }
        Ok(())
    }

    pub fn write(&self, file: &File, buf: &[u8], offset: u64) -> io::Result<()> {
        for (piece, at) in buf.chunks(PIECE).zip((offset..).step_by(PIECE)) {
            self.with_sectors(at, piece.len(), |sectors, start, skip| {
                let whole = sectors.len() == piece.len();
                let _shared = whole.then(|| self.sectors.read());
                let _exclusive = (!whole).then(|| self.sectors.write());
                if !whole {
                    self.fill(file, sectors, start)?;
                }
                sectors[skip..skip + piece.len()].copy_from_slice(piece);
                file.write_all_at(sectors, start)
            })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_of_blocks_that_share_a_large_sector_keep_each_others_bytes() {
        let file = tempfile::tempfile().unwrap();
        let direct = Direct { align: 4096, sectors: RwLock::new(()) };
        std::thread::scope(|scope| {
            for writer in 0..4u8 {
                let (file, direct) = (&file, &direct);
                scope.spawn(move || {
                    for block in (writer..200).step_by(4) {
                        direct.write(file, &[block; 1536], u64::from(block) * 1536).unwrap();
                    }
                });
            }
        });
        for block in 0..200u8 {
            let mut buf = [0; 1536];
            direct.read(&file, &mut buf, u64::from(block) * 1536).unwrap();
            assert_eq!(buf, [block; 1536]);
        }
        let past_the_end = direct.read(&file, &mut [0; 2], 200 * 1536 - 1);
        assert_eq!(past_the_end.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
}
