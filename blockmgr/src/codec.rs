//! Compression of one block. The stored form is the body, the original length (4 bytes) and the
//! method (1), so each block is readable whatever the setting is today.

use std::ops::DerefMut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nvcache::os::locks::Mutex;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::CParameter;

use crate::address::SECTOR;
use crate::cipher::Cipher;

/// How a [`Codec`] compresses. `tierstone::Compression` is the setting that users see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Compression {
    /// Not at all.
    None,
    /// With LZ4's block format.
    #[default]
    Lz4,
    /// With zstd, at this level.
    Zstd(i32),
}

const RAW: u8 = 0;
const LZ4: u8 = 1;
const ZSTD: u8 = 2;

/// Room for all that is appended to a body, so that appending never copies it.
const TRAILERS: usize = 5 + Cipher::OVERHEAD + SECTOR as usize;

/// One LZ4 byte stands for at most 255, and a zstd block of 4 bytes for at most 128 KiB.
const LZ4_MAX_RATIO: usize = 255;
const ZSTD_MAX_RATIO: usize = 32 << 10;

/// Keeps a context to a few MiB at any level, even for a large value.
const ZSTD_WINDOW_LOG: u32 = 17;

/// zstd contexts are costly to build and too large to keep one for each thread.
struct Pool<T>(Mutex<Vec<T>>);

impl<T> Pool<T> {
    const KEPT: usize = 4;

    fn with<R>(&self, make: impl FnOnce() -> Option<T>, f: impl FnOnce(&mut T) -> R) -> Option<R> {
        let spare = self.0.lock().pop();
        let mut context = spare.or_else(make)?;
        let result = f(&mut context);
        let mut pool = self.0.lock();
        if pool.len() < Self::KEPT {
            pool.push(context);
        }
        Some(result)
    }
}

/// Memory that a block is decompressed into.
pub trait Buffer: DerefMut<Target = [u8]> {
    /// `len` zeros.
    fn zeroed(len: usize) -> Self;
    /// The bytes of a block that was not compressed.
    fn adopt(bytes: Vec<u8>) -> Self;
}

impl Buffer for Vec<u8> {
    fn zeroed(len: usize) -> Self {
        vec![0; len]
    }

    fn adopt(bytes: Vec<u8>) -> Self {
        bytes
    }
}

/// Compresses and decompresses blocks.
pub struct Codec {
    compression: Compression,
    compressors: Pool<Compressor<'static>>,
    decompressors: Pool<Decompressor<'static>>,
    has_decoded_zstd: AtomicBool,
}

impl Codec {
    /// A codec that writes with `compression`.
    pub fn new(compression: Compression) -> Self {
        Self {
            compression,
            compressors: Pool(Mutex::default()),
            decompressors: Pool(Mutex::default()),
            has_decoded_zstd: AtomicBool::new(false),
        }
    }

    pub(crate) fn note_zstd(&self) {
        self.has_decoded_zstd.store(true, Relaxed);
    }

    pub(crate) fn has_decoded_zstd(&self) -> bool {
        self.has_decoded_zstd.load(Relaxed)
    }

    /// The stored form of `raw`. What does not shrink is kept as it is.
    pub fn encode(&self, raw: &[u8]) -> Vec<u8> {
        let compressed = match self.compression {
            Compression::None => None,
            Compression::Lz4 => lz4(raw).map(|body| (body, LZ4)),
            Compression::Zstd(level) => self.zstd(raw, level).map(|body| (body, ZSTD)),
        };
        let (mut stored, method) =
            compressed.filter(|(body, _)| body.len() < raw.len()).unwrap_or_else(|| {
                let mut body = Vec::with_capacity(raw.len() + TRAILERS);
                body.extend_from_slice(raw);
                (body, RAW)
            });
        stored.extend_from_slice(&(raw.len() as u32).to_le_bytes());
        stored.push(method);
        stored
    }

    fn zstd(&self, raw: &[u8], level: i32) -> Option<Vec<u8>> {
        let make = || {
            let mut compressor = Compressor::new(level).ok()?;
            compressor.set_parameter(CParameter::WindowLog(ZSTD_WINDOW_LOG)).ok()?;
            Some(compressor)
        };
        let mut body = Vec::with_capacity(zstd::zstd_safe::compress_bound(raw.len()) + TRAILERS);
        self.compressors.with(make, |zstd| zstd.compress_to_buffer(raw, &mut body))?.ok()?;
        Some(body)
    }

    /// The original bytes, or `None` if `stored` is malformed or claims more than `limit`.
    pub fn decode<B: Buffer>(&self, mut stored: Vec<u8>, limit: usize) -> Option<B> {
        let (body, &[a, b, c, d, method]) = stored.split_last_chunk()?;
        let len = u32::from_le_bytes([a, b, c, d]) as usize;
        if len > limit {
            return None;
        }
        match method {
            RAW if len == body.len() => {
                stored.truncate(len);
                Some(B::adopt(stored))
            }
            LZ4 if len / LZ4_MAX_RATIO <= body.len() => {
                let mut raw = B::zeroed(len);
                let got =
                    lz4::block::decompress_to_buffer(body, Some(len.try_into().ok()?), &mut raw);
                (got.ok()? == len).then_some(raw)
            }
            ZSTD if len / ZSTD_MAX_RATIO <= body.len() => {
                let mut raw = B::zeroed(len);
                let make = || {
                    self.note_zstd();
                    Decompressor::new().ok()
                };
                let got =
                    self.decompressors.with(make, |z| z.decompress_to_buffer(body, &mut raw[..]));
                (got?.ok()? == len).then_some(raw)
            }
            _ => None,
        }
    }
}

fn lz4(raw: &[u8]) -> Option<Vec<u8>> {
    let mut body = vec![0; lz4::block::compress_bound(raw.len()).ok()? + TRAILERS];
    let len = lz4::block::compress_to_buffer(raw, None, false, &mut body).ok()?;
    body.truncate(len);
    Some(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Release 1 compressed with `lz4_flex`, and decoders differ in how a block may end.
    #[test]
    fn blocks_of_the_other_lz4_library_decode_wherever_their_last_match_ends() {
        let codec = Codec::new(Compression::Lz4);
        let lengths = (0..200).chain([4096, 65_535, 65_536, 65_550, 200_000]);
        for (len, period) in lengths.flat_map(|len| [1, 2, 3, 7, 16, 100].map(|it| (len, it))) {
            for tail in 0..20 {
                let repeats = (0..len).map(|i: usize| (i % period) as u8);
                let raw = Vec::from_iter(repeats.chain((0..tail).map(|i| 255 - i)));
                let mut stored = vec![0; lz4_flex::block::get_maximum_output_size(raw.len())];
                let body = lz4_flex::block::compress_into(&raw, &mut stored).unwrap();
                stored.truncate(body);
                stored.extend((raw.len() as u32).to_le_bytes().into_iter().chain([LZ4]));
                assert_eq!(codec.decode(stored, raw.len()), Some(raw), "{len} {period} {tail}");
            }
        }
    }

    #[test]
    fn any_codec_reads_what_any_other_wrote_but_not_past_the_limit() {
        let reader = Codec::new(Compression::None);
        for compression in [Compression::None, Compression::Lz4, Compression::Zstd(3)] {
            for raw in [vec![], vec![7], vec![0; 4 << 20]] {
                let stored = Codec::new(compression).encode(&raw);
                if raw.len() > 1 {
                    assert_eq!(stored.len() < raw.len(), compression != Compression::None);
                    assert_eq!(reader.decode::<Vec<u8>>(stored.clone(), raw.len() - 1), None);
                }
                assert_eq!(reader.decode(stored, raw.len()), Some(raw));
            }
        }
    }
}
