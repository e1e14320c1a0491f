//! Direct I/O for callers that know nothing of alignment.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use nvcache::os::locks::RwLock;

#[cfg(target_os = "linux")]
use nvcache::os::aio::{self, Direction};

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

    /// The first boundary of a sector from `offset` on.
    pub fn sector_end(&self, offset: u64) -> u64 {
        offset.next_multiple_of(self.align as u64)
    }

    pub fn sector_size(&self) -> u64 {
        self.align as u64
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

/// Moving several ranges in one call. It is only a short cut: after any trouble the answer is
/// `false`, and the caller moves them one by one, and so learns the cause.
#[cfg(target_os = "linux")]
impl Direct {
    /// Calls `f` with an aligned buffer for each offset and length, and the buffer's own offset.
    fn with_many_sectors(
        &self,
        ranges: impl ExactSizeIterator<Item = (u64, usize)> + Clone,
        f: impl FnOnce(&mut [(&mut [u8], u64)]) -> bool,
    ) -> bool {
        let sectors = ranges.map(|(offset, len)| {
            let skip = offset % self.align as u64;
            (offset - skip, (skip as usize + len).next_multiple_of(self.align))
        });
        let total: usize = sectors.clone().map(|(_, len)| len.next_multiple_of(MAX_ALIGN)).sum();
        if sectors.len() < 2 || total > PIECE {
            return false;
        }
        let mut memory = vec![0; total + MAX_ALIGN];
        let skip = memory.as_ptr().addr().wrapping_neg() % MAX_ALIGN;
        let mut rest = &mut memory[skip..];
        let part = |(offset, len): (u64, usize)| {
            let pages = rest.split_off_mut(..len.next_multiple_of(MAX_ALIGN));
            (&mut pages.expect("the total is their sum")[..len], offset)
        };
        f(&mut sectors.map(part).collect::<Vec<_>>())
    }

    pub fn try_read_many(&self, file: &File, parts: &mut [(&mut [u8], u64)]) -> bool {
        let ranges: Vec<_> = parts.iter().map(|(buf, offset)| (*offset, buf.len())).collect();
        self.with_many_sectors(ranges.into_iter(), |sectors| {
            let whole = aio::transfer(file, Direction::Read, sectors);
            for ((buf, offset), (sectors, start)) in parts.iter_mut().zip(sectors).filter(|_| whole)
            {
                buf.copy_from_slice(&sectors[(*offset - *start) as usize..][..buf.len()]);
            }
            whole
        })
    }

    pub fn try_write_many(&self, file: &File, parts: &[(&[u8], u64)]) -> bool {
        let ranges = parts.iter().map(|(buf, offset)| (*offset, buf.len()));
        let is_whole =
            |(at, len): (u64, usize)| (at | len as u64).is_multiple_of(self.align as u64);
        ranges.clone().all(is_whole)
            && self.with_many_sectors(ranges, |sectors| {
                for ((sectors, _), (buf, _)) in sectors.iter_mut().zip(parts) {
                    sectors.copy_from_slice(buf);
                }
                let _shared = self.sectors.read();
                aio::transfer(file, Direction::Write, sectors)
            })
    }
}

#[cfg(not(target_os = "linux"))]
impl Direct {
    pub fn try_read_many(&self, _: &File, _: &mut [(&mut [u8], u64)]) -> bool {
        false
    }

    pub fn try_write_many(&self, _: &File, _: &[(&[u8], u64)]) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::{Access, FileSystem, OsFileSystem};

    #[test]
    fn many_ranges_move_as_they_would_one_by_one_and_one_past_the_end_is_an_error() {
        let dir = tempfile::tempdir().unwrap();
        let handle = OsFileSystem.open_dir(dir.path()).unwrap();
        let open = |name, direct| handle.open(name, Access::Create(None), direct);
        let file = open("direct", true).or_else(|_| open("buffered", false)).unwrap();
        file.allocate(0, 100 * 2048).unwrap();
        let blocks: Vec<_> = (1..=100).map(|n| vec![n; 512 * (usize::from(n) % 3 + 1)]).collect();
        let parts: Vec<_> = blocks.iter().map(Vec::as_slice).zip((0..).step_by(2048)).collect();
        file.write_many(&parts).unwrap();

        let mut read = [[0; 9]; 100];
        let mut parts: Vec<_> =
            read.iter_mut().map(|buf| &mut buf[..]).zip((3..).step_by(2048)).collect();
        file.read_many(&mut parts).unwrap();
        parts[50].1 = 100 * 2048;
        assert_eq!(
            file.read_many(&mut parts[50..52]).unwrap_err().kind(),
            ErrorKind::UnexpectedEof
        );
        assert!(read.iter().zip(1..).all(|(buf, n)| *buf == [n; 9]));
    }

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
