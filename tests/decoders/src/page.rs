//! Pages: once one has decoded, no search or row goes out of bounds, sorted or not.

use tierstone_blockmgr::Address;
use tierstone_btree::MAX_KEY_LEN;
use tierstone_btree::decoders::{InnerImage, Page, Stored};

use crate::{Recipe, in_proportion_to, within_memory};

/// Enough for pages with hints and without.
const MOST_ROWS: usize = 100;
/// An address and a flag.
const CHILD_LEN: usize = Address::LEN + 1;

/// Checks `Page::decode`, the calls on what it accepts, and `InnerImage::decode`.
pub fn check(input: &[u8]) {
    decode_leaf(input, &[]);
    is_inner(input);

    let mut recipe = Recipe::new(input);
    let keys = recipe.keys(MOST_ROWS);
    let value = |_| {
        let bytes = recipe.bytes(30);
        bytes.try_into().map_or(Stored::Inline(bytes), Stored::Large)
    };
    let values: Vec<_> = (0..keys.len()).map(value).collect();
    let built = Page::build(keys.iter().map(Vec::as_slice).zip(values.iter().copied()));

    let page = decode_leaf(built.bytes(), &recipe.keys(8)).expect("a built page decodes");
    assert!(page.is_sorted());
    assert_eq!(page.count(), keys.len());
    for (i, (key, value)) in keys.iter().zip(values).enumerate() {
        assert_eq!((&page.key(i)[..], page.row(i).1), (&key[..], value));
    }
    decode_leaf(&recipe.damage(built.bytes()), &keys);

    let children = keys.len() + 1;
    assert!(is_inner(&inner(children, &page)));
    assert!(!is_inner(&inner(children + 1, &page)));
    is_inner(&recipe.damage(&inner(children, &page)));
}

/// Decodes a page, reads every row, and searches for its own keys and for `probes`.
fn decode_leaf(bytes: &[u8], probes: &[Vec<u8>]) -> Option<Page> {
    let page = within_memory(in_proportion_to(bytes), || Page::decode(bytes.into()))?;
    let keys: Vec<_> = (0..page.count()).map(|i| page.key(i).to_vec()).collect();
    assert!(keys.iter().all(|key| key.len() <= MAX_KEY_LEN));
    let sorted = page.is_sorted();
    for key in keys.iter().chain(probes) {
        let found = page.search(key);
        match found {
            Ok(at) => assert_eq!(&keys[at], key),
            Err(at) => assert!(at <= keys.len()),
        }
        if sorted {
            assert_eq!(found, keys.binary_search(key));
        }
    }
    Some(page)
}

/// An inner page just above the leaves.
fn inner(children: usize, keys: &Page) -> Vec<u8> {
    let count = (children as u16).to_le_bytes();
    [&[1][..], &count, &vec![1; children * CHILD_LEN], keys.bytes()].concat()
}

/// Whether the bytes decode. If so, there must be one key between each two children, in order.
fn is_inner(bytes: &[u8]) -> bool {
    let decodes = within_memory(in_proportion_to(bytes), || InnerImage::decode(bytes)).is_some();
    if decodes {
        let children = usize::from(u16::from_le_bytes([bytes[1], bytes[2]]));
        let keys = decode_leaf(&bytes[3 + children * CHILD_LEN..], &[]).expect("keys are a page");
        assert!(keys.is_sorted() && keys.count() + 1 == children);
    }
    decodes
}
