//! The free list: what decodes is whole sectors, disjoint, and inside the file.

use tierstone_blockmgr::{Extent, Extents};

use crate::{Recipe, in_proportion_to, within_memory};

const SECTOR: u64 = 512;
const ANYWHERE: Extent = 0..u64::MAX;

/// Checks `Extents::decode`.
pub fn check(input: &[u8]) {
    decode(input, ANYWHERE);

    let (mut recipe, mut extents, mut end) = (Recipe::new(input), Vec::new(), 0);
    for _ in 0..recipe.within(0..=40) {
        let mut distance =
            || SECTOR * (1 + (u64::from(recipe.any::<u32>()) >> recipe.within(0..=32)));
        let start = end + distance();
        end = start + distance();
        extents.push(start..end);
    }
    let bytes = Extents::encode(extents.iter().cloned());
    assert_eq!(decode(&bytes, 0..end).as_ref(), Some(&extents));
    if let Some(first) = extents.first() {
        assert_eq!(decode(&bytes, 0..end - 1), None);
        assert_eq!(decode(&bytes, first.start + 1..end), None);
    }
    let damaged = recipe.damage(&bytes);
    decode(&damaged, SECTOR..end);
    decode(&damaged, ANYWHERE);
}

fn decode(bytes: &[u8], file: Extent) -> Option<Vec<Extent>> {
    let set = within_memory(in_proportion_to(bytes), || Extents::decode(bytes, file.clone()))?;
    let extents: Vec<_> = set.iter().collect();
    for &Extent { start, end } in &extents {
        assert!(file.start <= start && start < end && end <= file.end);
        assert_eq!((start % SECTOR, end % SECTOR), (0, 0));
    }
    assert!(extents.is_sorted_by(|a, b| a.end < b.start));
    assert_eq!(set.bytes(), extents.iter().map(|extent| extent.end - extent.start).sum());
    assert_eq!(Extents::decode(&Extents::encode(set.iter()), file), Some(set));
    Some(extents)
}
