//! Values that can be checked from their key alone.
//!
//! A value is a row of cells, each of which can be rewritten without the others. A cell is noise,
//! then zeros for a compressor to remove. Its noise follows from the key, the cell's place and
//! length, and a version that the first byte reveals. So a check finds damage, a torn cell and
//! another key's value, but not an older version of the right one.
//!
//! Values that are [alike](ValueFormat::alike) have that noise only in their first cell. In place of
//! the zeros they have other noise, which is the same in every cell of every value.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{LengthSampler, Lengths, Random, scramble};

/// With less noise than this a cell has one version only, so that all of it vouches for the key.
const MIN_NOISE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ValueFormat {
    /// A new value is as long as this many draws of `field_size`.
    pub fields: u32,
    pub field_size: Lengths,
    pub cell_size: u32,
    /// The percentage of each cell that is zeros.
    pub compressibility: u8,
    /// Whether values differ only in their first four bytes, after which one cell of noise
    /// repeats. A page of them compresses to a few bytes for each row.
    #[serde(default)]
    pub alike: bool,
    /// The bounds on a value's length, whatever has been done to it.
    pub min_size: u32,
    pub max_size: u32,
}

impl ValueFormat {
    /// Values that compress by half. Fields of one length get a cell each.
    pub fn new(fields: u32, field_size: Lengths) -> Self {
        let (min_size, max_size) = (fields * field_size.min(), fields * field_size.max());
        let cell_size = if min_size == max_size { field_size.max() } else { max_size };
        Self {
            fields,
            field_size,
            cell_size,
            compressibility: 50,
            alike: false,
            min_size,
            max_size,
        }
    }

    pub fn set_compressibility(&mut self, percent: u8) {
        (self.compressibility, self.alike) = (percent, false);
    }

    /// `length + change`, within its bounds.
    pub fn resized(&self, length: usize, change: i64) -> usize {
        let (min, max) = (self.min_size.into(), self.max_size.into());
        (length as i64 + change).clamp(min, max) as usize
    }
}

/// Makes and checks the values of one format.
#[derive(Clone)]
pub struct Values {
    format: ValueFormat,
    field_size: LengthSampler,
}

impl Values {
    pub fn new(format: ValueFormat) -> Self {
        Self { format, field_size: format.field_size.sampler() }
    }

    pub fn cell_size(&self) -> usize {
        self.format.cell_size as usize
    }

    pub fn draw_length(&self, random: &mut Random) -> usize {
        (0..self.format.fields).map(|_| self.field_size.draw(random)).sum()
    }

    /// Makes `out` a new version of `bytes` of the value of `key`. The range must start at a cell,
    /// and end at one or at the end of the value.
    pub fn fill(
        &self,
        key: &[u8],
        bytes: std::ops::Range<usize>,
        random: &mut Random,
        out: &mut Vec<u8>,
    ) {
        debug_assert_eq!(bytes.start % self.cell_size(), 0);
        out.clear();
        out.resize(bytes.len(), 0);
        let (fingerprint, version) = (fingerprint(key), random.random());
        let first = bytes.start / self.cell_size();
        for (cell, place) in out.chunks_mut(self.cell_size()).zip(first..) {
            let seed = seed(fingerprint, place, cell.len());
            let length = self.noise_length(place, cell.len());
            let (noise, rest) = cell.split_at_mut(length);
            Noise::new(seed, if length < MIN_NOISE { 0 } else { version }).fill(noise);
            if self.format.alike {
                Noise::shared().fill(rest);
            }
        }
    }

    /// Whether `value` is one that [`Self::fill`] could have made for `key`.
    pub fn is_valid(&self, key: &[u8], value: &[u8]) -> bool {
        let fingerprint = fingerprint(key);
        let cell_is_valid = |(place, cell): (usize, &[u8])| {
            let seed = seed(fingerprint, place, cell.len());
            let (noise, rest) = cell.split_at(self.noise_length(place, cell.len()));
            let version = if noise.len() < MIN_NOISE { 0 } else { noise[0] ^ seed as u8 };
            Noise::new(seed, version).matches(noise)
                && if self.format.alike { Noise::shared().matches(rest) } else { is_zero(rest) }
        };
        let sizes = self.format.min_size as usize..=self.format.max_size as usize;
        sizes.contains(&value.len())
            && value.chunks(self.cell_size()).enumerate().all(cell_is_valid)
    }

    fn noise_length(&self, place: usize, cell_length: usize) -> usize {
        if self.format.alike {
            return if place == 0 { MIN_NOISE.min(cell_length) } else { 0 };
        }
        let noise = cell_length * usize::from(100 - self.format.compressibility) / 100;
        noise.max(MIN_NOISE).min(cell_length)
    }
}

/// Every format of key ends in the digits that tell it from the others.
fn fingerprint(key: &[u8]) -> u64 {
    let tail = match key.last_chunk() {
        Some(&tail) => u128::from_le_bytes(tail),
        None => key.iter().fold(0, |tail, &byte| tail << 8 | u128::from(byte)),
    };
    scramble(tail as u64) ^ (tail >> 64) as u64
}

fn seed(fingerprint: u64, place: usize, length: usize) -> u64 {
    stir(fingerprint ^ (place as u64) << 32 ^ length as u64)
}

/// A cheap bijection, enough for an input that is already scrambled.
fn stir(x: u64) -> u64 {
    x.wrapping_mul(0xd6e8_feb8_6659_fd93).swap_bytes()
}

/// Words that rise by a random odd stride. No compressor sees through that, and a word costs one
/// addition.
struct Noise {
    word: u64,
    stride: u64,
}

impl Noise {
    fn new(seed: u64, version: u8) -> Self {
        let word = seed ^ u64::from_le_bytes([version; 8]);
        Self { word, stride: stir(word) | 1 }
    }

    /// What all values that are alike have in each cell. wtperf's are noise throughout, but a whole
    /// value's worth in each of our pages would make the file several times as large as its own.
    fn shared() -> Self {
        Self::new(scramble(u64::MAX), 0)
    }

    fn fill(mut self, bytes: &mut [u8]) {
        let (words, tail) = bytes.as_chunks_mut();
        words.fill_with(|| self.next_word().to_le_bytes());
        tail.copy_from_slice(&self.next_word().to_le_bytes()[..tail.len()]);
    }

    fn next_word(&mut self) -> u64 {
        let word = self.word;
        self.word = word.wrapping_add(self.stride);
        word
    }

    fn matches(mut self, bytes: &[u8]) -> bool {
        let (words, tail) = bytes.as_chunks();
        words.iter().all(|&word| u64::from_le_bytes(word) == self.next_word())
            && tail.iter().zip(self.next_word().to_le_bytes()).all(|(&byte, noise)| byte == noise)
    }
}

/// A comparison of slices uses the widest instructions that the machine has, which a loop does not.
fn is_zero(mut bytes: &[u8]) -> bool {
    static ZEROS: [u8; 512] = [0; 512];
    while let Some(rest) = bytes.strip_prefix(&ZEROS) {
        bytes = rest;
    }
    ZEROS.starts_with(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generate::{Key, KeyFormat, stream};

    const KEY: &[u8] = b"user6284781860667377211";

    fn values(fields: u32, size: u32, compressibility: u8) -> Values {
        Values::new(ValueFormat {
            compressibility,
            ..ValueFormat::new(fields, Lengths::Constant(size))
        })
    }

    fn make(values: &Values, key: &[u8], random: &mut Random) -> Vec<u8> {
        let mut value = Vec::new();
        values.fill(key, 0..values.draw_length(random), random, &mut value);
        value
    }

    #[test]
    fn any_flipped_bit_is_found() {
        let random = &mut stream(1, &[]);
        for (size, compressibility) in (1..=40).flat_map(|size| [0, 50, 100].map(|c| (size, c))) {
            let values = values(3, size, compressibility);
            let mut value = make(&values, KEY, random);
            assert!(values.is_valid(KEY, &value));
            for bit in 0..value.len() * 8 {
                value[bit / 8] ^= 1 << (bit % 8);
                assert!(!values.is_valid(KEY, &value), "bit {bit} of fields of {size}");
                value[bit / 8] ^= 1 << (bit % 8);
            }
        }
    }

    #[test]
    fn a_value_of_another_key_or_length_or_order_is_found() {
        let values = values(10, 100, 50);
        let mut value = make(&values, KEY, &mut stream(2, &[]));
        assert!(!values.is_valid(b"user6284781860667377212", &value));
        assert!(!values.is_valid(KEY, &value[..900]));
        assert!(!values.is_valid(KEY, &[]));
        value.rotate_left(100);
        assert!(!values.is_valid(KEY, &value));
    }

    #[test]
    fn a_rewritten_cell_is_valid_and_a_torn_one_is_not() {
        let (values, random) = (values(10, 100, 50), &mut stream(3, &[]));
        let (mut value, mut cell) = (make(&values, KEY, random), Vec::new());
        values.fill(KEY, 300..400, random, &mut cell);
        value[300..320].copy_from_slice(&cell[..20]);
        assert!(!values.is_valid(KEY, &value));
        value[300..400].copy_from_slice(&cell);
        assert!(values.is_valid(KEY, &value));
    }

    #[test]
    fn values_that_are_alike_differ_in_four_bytes_and_are_checked_in_all() {
        let format = ValueFormat::new(1, Lengths::Constant(150));
        let values = Values::new(ValueFormat { alike: true, cell_size: 64, ..format });
        let random = &mut stream(5, &[]);
        let (mut value, other) = (make(&values, KEY, random), make(&values, b"other", random));
        assert_eq!(value[4..], other[4..]);
        assert!(values.is_valid(KEY, &value) && !values.is_valid(KEY, &other));
        for bit in 0..value.len() * 8 {
            value[bit / 8] ^= 1 << (bit % 8);
            assert!(!values.is_valid(KEY, &value), "bit {bit}");
            value[bit / 8] ^= 1 << (bit % 8);
        }
    }

    #[test]
    fn a_page_of_values_that_are_alike_compresses_as_wtperfs_do() {
        let format = ValueFormat::new(1, Lengths::Constant(1000));
        let values = Values::new(ValueFormat { alike: true, cell_size: 64, ..format });
        let (mut key, random) = (Key::new(KeyFormat::Decimal { size: 20 }), &mut stream(6, &[]));
        let page: Vec<u8> = (0..32).flat_map(|n| make(&values, key.of(n), random)).collect();
        let mut out = vec![0; lz4_flex::block::get_maximum_output_size(page.len())];
        // 100,000 of wtperf's take 3.6 MB.
        assert!(lz4_flex::compress_into(&page, &mut out).unwrap() < 32 * 36);
    }

    #[test]
    fn values_compress_as_much_as_asked() {
        let ratio = |values: Values| {
            let (mut key, random) =
                (Key::new(KeyFormat::Decimal { size: 20 }), &mut stream(4, &[]));
            let page: Vec<u8> = (0..16).flat_map(|n| make(&values, key.of(n), random)).collect();
            let mut out = vec![0; lz4_flex::block::get_maximum_output_size(page.len())];
            page.len() as f64 / lz4_flex::compress_into(&page, &mut out).unwrap() as f64
        };
        assert!(ratio(values(10, 100, 0)) < 1.01);
        assert!((1.7..2.1).contains(&ratio(values(10, 100, 50))));
        assert!(ratio(values(1, 4000, 100)) > 100.0);
    }
}
