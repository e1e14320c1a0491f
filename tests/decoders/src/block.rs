//! Blocks: decompression keeps to its limit, and decryption accepts only what was sealed.

use tierstone_blockmgr::decoders::Codec;
use tierstone_blockmgr::{Cipher, Compression};

use crate::{Recipe, within_memory};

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
    let (writer, reader) =
        (Cipher::new([7; 32].into(), [1; 16]), Cipher::new([7; 32].into(), [2; 16]));
    let open = |sealed: &[u8], context: &[u8]| {
        let mut bytes = sealed.to_vec();
        within_memory(SLACK, || reader.open(&mut bytes, context)).map(|()| bytes)
    };
    let mut sealed = plain.to_vec();
    writer.seal(&mut sealed, 0, b"here");
    assert_eq!(open(&sealed, b"here").as_deref(), Some(plain));
    assert_eq!(open(&sealed, b"there"), None);
    for other in [input, &recipe.damage(&sealed)] {
        assert_eq!(open(other, b"here").is_some(), other == sealed);
    }
}
