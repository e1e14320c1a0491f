//! Blocks: decompression keeps to its limit, and decryption accepts only what was sealed.

use tierstone_blockmgr::decoders::Codec;
use tierstone_blockmgr::{Cipher, Compression};

use crate::{Recipe, within_memory};

const KEY: [u8; 32] = [7; 32];
const LIMIT: usize = 256 << 10;
/// For a decoder's own bookkeeping.
const SLACK: usize = 4096;

/// Checks `Codec::decode` and `Cipher::open`.
pub fn check(input: &[u8]) {
    let mut recipe = Recipe::new(input);
    let compression = [Compression::None, Compression::Lz4, Compression::Zstd(1)];
    let codec = Codec::new(compression[recipe.within(0..=2)]);
    decode(&codec, input, LIMIT);

    let raw = [recipe.bytes(60).repeat(recipe.within(1..=100)), recipe.bytes(200).into()].concat();
    let stored = codec.encode(&raw);
    assert_eq!(decode(&codec, &stored, raw.len()).as_ref(), Some(&raw));
    if let Some(too_little) = raw.len().checked_sub(1) {
        assert_eq!(decode(&codec, &stored, too_little), None);
    }
    decode(&codec, &recipe.damage(&stored), LIMIT);

    check_cipher(input, &stored, &mut recipe);
}

fn decode(codec: &Codec, stored: &[u8], limit: usize) -> Option<Vec<u8>> {
    let owned = stored.to_vec();
    let raw: Vec<u8> = within_memory(limit + SLACK, || codec.decode(owned, limit))?;
    let [claimed @ .., _method] = *stored.last_chunk::<5>().expect("a block has a trailer");
    assert_eq!(raw.len(), u32::from_le_bytes(claimed) as usize);
    assert!(raw.len() <= limit);
    Some(raw)
}

fn check_cipher(input: &[u8], plain: &[u8], recipe: &mut Recipe) {
    let sealed = seal(plain);
    assert_eq!(open(&sealed, b"here").as_deref(), Some(plain));
    assert_eq!(open(&sealed, b"there"), None);
    let damaged = recipe.damage(&sealed);
    assert_eq!(open(&damaged, b"here").is_some(), damaged == sealed);
    // A fuzzer watches comparisons, and so can replay what an earlier input had sealed.
    if let Some(opened) = open(input, b"here") {
        assert_eq!(seal(&opened), input);
    }
}

/// The salt is fixed, so the same bytes always seal alike.
fn seal(plain: &[u8]) -> Vec<u8> {
    let mut sealed = plain.to_vec();
    Cipher::new(KEY.into(), [1; 16]).seal(&mut sealed, 0, b"here");
    sealed
}

/// Opens as a later open of the database would, with a salt of its own.
fn open(sealed: &[u8], context: &[u8]) -> Option<Vec<u8>> {
    let (cipher, mut bytes) = (Cipher::new(KEY.into(), [2; 16]), sealed.to_vec());
    within_memory(SLACK, || cipher.open(&mut bytes, context)).map(|()| bytes)
}
