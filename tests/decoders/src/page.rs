//! Pages: once one has decoded, no search or row goes out of bounds, sorted or not.

use tierstone_blockmgr::Address;
use tierstone_blockmgr::wire::put_varint;
use tierstone_btree::MAX_KEY_LEN;
use tierstone_btree::decoders::{InnerImage, Losses, Page, Stored};

use crate::{Recipe, in_proportion_to, within_memory};

/// Enough for pages with hints and without.
const MOST_ROWS: usize = 100;
/// An address and a flag.
const CHILD_LEN: usize = Address::LEN + 1;

/// Added to the level of an inner page that has spills.
const WITH_SPILLS: u8 = 0x80;

/// Checks `Page::decode`, the calls on what it accepts, `InnerImage::decode` and `Losses::decode`.
pub fn check(input: &[u8]) {
    decode_leaf(input, &[]);
    is_inner(input);
    check_losses(input);

    let mut recipe = Recipe::new(input);
    let keys = recipe.keys(MOST_ROWS);
    let value = |_| {
        let bytes = recipe.bytes(30);
        let plain = if bytes.len() == 1 { Stored::Deleted } else { Stored::Inline(bytes) };
        bytes.try_into().map_or(plain, Stored::Large)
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

    let spilled = inner_with_spills(children, &page, &mut recipe);
    assert_eq!(InnerImage::decode(&spilled).expect("spills decode").encode(), spilled);
    is_inner(&recipe.damage(&spilled));

    assert!(check_losses(&losses(&keys)));
    check_losses(&recipe.damage(&losses(&keys)));
}

/// Decodes a page, reads every row, and searches for its own keys and for `probes`.
fn decode_leaf(bytes: &[u8], probes: &[Vec<u8>]) -> Option<Page> {
    let page = decode_within_memory(bytes, || Page::decode(bytes.into()))?;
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

/// The same with one to eight spills.
fn inner_with_spills(children: usize, keys: &Page, recipe: &mut Recipe) -> Vec<u8> {
    let spills = recipe.within(1..=8);
    let mut bytes = inner(children, keys);
    bytes.truncate(bytes.len() - keys.bytes().len());
    bytes[0] |= WITH_SPILLS;
    bytes.push(spills as u8);
    bytes.extend((0..children).map(|_| recipe.within(0..=(1 << spills) - 1) as u8));
    for _ in 0..spills {
        let between = recipe.keys(5);
        let blocks = between.len() + 1;
        let between = Page::build(between.iter().map(|key| (&key[..], Stored::Inline(&[]))));
        bytes.extend(recipe.any::<u32>().to_le_bytes());
        bytes.extend((blocks as u16).to_le_bytes());
        bytes.extend(vec![1; blocks * Address::LEN]);
        for part in [between.bytes(), &[&[0], recipe.bytes(40)].concat()] {
            put_varint(&mut bytes, part.len() as u64);
            bytes.extend(part);
        }
    }
    [&bytes, keys.bytes()].concat()
}

/// Whether the bytes decode. If so, there must be one key between each two children, in order.
fn is_inner(bytes: &[u8]) -> bool {
    let image = decode_within_memory(bytes, || InnerImage::decode(bytes));
    let Some(image) = image else { return false };
    let stored = image.encode();
    assert_eq!(InnerImage::decode(&stored).expect("it decodes again").encode(), stored);
    if bytes[0] & WITH_SPILLS == 0 {
        let children = usize::from(u16::from_le_bytes([bytes[1], bytes[2]]));
        let keys = decode_leaf(&bytes[3 + children * CHILD_LEN..], &[]).expect("keys are a page");
        assert!(keys.is_sorted() && keys.count() + 1 == children);
    }
    true
}

/// A list of losses that decodes is stored as it was, but for the length of its numbers.
fn check_losses(bytes: &[u8]) -> bool {
    let losses = decode_within_memory(bytes, || Losses::decode(bytes));
    losses
        .inspect(|losses| assert_eq!(Losses::decode(&losses.encode()).as_ref(), Some(losses)))
        .is_some()
}

/// The list in which each two of `keys` bound a lost range.
fn losses(keys: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = vec![keys.len() as u8];
    for range in keys.chunks_exact(2) {
        put_varint(&mut bytes, 8192);
        for key in range {
            put_varint(&mut bytes, key.len() as u64);
            bytes.extend(key);
        }
    }
    bytes
}

/// Pages live in the cache's heap, which now and then lengthens its own lists as one is freed. A
/// first run that holds too much is therefore repeated, which a decoder at fault does not survive.
fn decode_within_memory<T>(bytes: &[u8], decode: impl Fn() -> T) -> T {
    let (limit, mut decoded) = (in_proportion_to(bytes), None);
    let peak = allocation_counter::measure(|| decoded = Some(decode())).bytes_max;
    decoded.filter(|_| peak <= limit as u64).unwrap_or_else(|| within_memory(limit, decode))
}
