//! Log records: a head verifies only in its place, and a payload is sorted and within the limits.

use tierstone::testing::{Decoded, Head, Logged, Place};
use tierstone_blockmgr::wire::put_varint;
use tierstone_btree::{Commit, KeyRange, MAX_KEY_LEN, MAX_VALUE_LEN};

use crate::recipe::fitted;
use crate::{Recipe, in_proportion_to, within_memory};

/// Commit numbers stay below this, so that counting on from one cannot overflow.
const COMMITS: u64 = 1 << 55;

/// Checks `Head::decode` and `Decoded::new`.
pub fn check(input: &[u8]) {
    check_head(input);
    check_payload(input);
}

fn check_head(input: &[u8]) {
    let mut recipe = Recipe::new(input);
    let place = Place { generation: recipe.any(), segment: recipe.any(), offset: recipe.any() };
    decode_head(input, place);

    let head = Head {
        commit: Commit(1 + recipe.any::<u64>() % (COMMITS - 1)),
        synced: Commit(recipe.any::<u64>() % COMMITS),
        payload: recipe.any::<bool>().then(|| (recipe.any::<u32>() / 2, recipe.any())),
        in_pieces: recipe.any(),
    };
    let bytes = head.encode(place);
    assert_eq!(decode_head(&bytes, place), Some(head));
    assert_eq!(Head::decode(&bytes, Place { offset: place.offset ^ 1, ..place }), None);
    assert_eq!(Head::decode(&bytes, Place { segment: place.segment ^ 1, ..place }), None);
    assert_eq!(Head::decode(&bytes, Place { generation: place.generation ^ 1, ..place }), None);
    decode_head(&recipe.damage(&bytes), place);
}

/// Decodes the bytes under a valid checksum.
fn decode_head(bytes: &[u8], place: Place) -> Option<Head> {
    let mut bytes: [u8; Head::LEN] = fitted(bytes);
    let whereabouts = [place.generation, place.segment, place.offset].map(u64::to_le_bytes);
    let checksum = crc32fast::hash(&[whereabouts.as_flattened(), &bytes[4..]].concat());
    bytes[..4].copy_from_slice(&checksum.to_le_bytes());

    let head = within_memory(0, || Head::decode(&bytes, place))?;
    assert!((1..COMMITS).contains(&head.commit.0) && head.synced.0 < COMMITS);
    assert_eq!(Head::decode(&head.encode(place), place), Some(head));
    Some(head)
}

fn check_payload(input: &[u8]) {
    decode_payload(input);

    let mut recipe = Recipe::new(input);
    // A logged key starts with its table's prefix.
    let mut keys = |most| -> Vec<_> {
        recipe.keys(most).iter().map(|key| [&[1], &key[..]].concat()).collect()
    };
    let (edges, keys) = (keys(8), keys(20));
    let ranges = edges.as_chunks().0.iter().map(|[start, end]| KeyRange::new(start, end));
    let rows = keys.iter().map(|key| match recipe.within(0..=2) {
        0 => (&key[..], Logged::Put(recipe.bytes(20))),
        1 => (&key[..], Logged::Delete),
        _ => (&key[..], Logged::Patch(recipe.within(0..=MAX_VALUE_LEN - 20), recipe.bytes(20))),
    });
    let commit = Decoded { ranges: ranges.collect(), rows: rows.collect() };
    let payload = encode(&commit);
    let decoded = decode_payload(&payload).expect("a valid payload decodes");
    assert_eq!((decoded.ranges, decoded.rows), (commit.ranges, commit.rows));
    decode_payload(&recipe.damage(&payload));
}

fn decode_payload(payload: &[u8]) -> Option<Decoded<'_>> {
    let decoded = within_memory(in_proportion_to(payload), || Decoded::new(payload))?;
    assert!(decoded.ranges.iter().all(|range| range.start < range.end));
    assert!(decoded.ranges.is_sorted_by(|a, b| a.end <= b.start));
    assert!(decoded.rows.is_sorted_by(|a, b| a.0 < b.0));
    for (key, logged) in &decoded.rows {
        let value_len = match logged {
            Logged::Put(value) => value.len(),
            Logged::Delete => 0,
            Logged::Patch(offset, bytes) => offset + bytes.len(),
        };
        assert!(key.len() <= MAX_KEY_LEN && value_len <= MAX_VALUE_LEN);
    }
    Some(decoded)
}

/// The format, stated apart from the engine's encoder so that it cannot drift unnoticed.
fn encode(commit: &Decoded) -> Vec<u8> {
    let mut out = Vec::new();
    let mut operation = |tag, key: &[u8], offset: Option<usize>, bytes: Option<&[u8]>| {
        out.push(tag);
        put_varint(&mut out, key.len() as u64);
        out.extend(key);
        if let Some(offset) = offset {
            put_varint(&mut out, offset as u64);
        }
        if let Some(bytes) = bytes {
            put_varint(&mut out, bytes.len() as u64);
            out.extend(bytes);
        }
    };
    for range in &commit.ranges {
        operation(4, &range.start, None, Some(&range.end));
    }
    for (key, logged) in &commit.rows {
        match *logged {
            Logged::Put(value) => operation(1, key, None, Some(value)),
            Logged::Delete => operation(2, key, None, None),
            Logged::Patch(offset, bytes) => operation(3, key, Some(offset), Some(bytes)),
        }
    }
    out
}
