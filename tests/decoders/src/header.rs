//! The data file's header: it is valid only with our magic number, version and checksum.

use tierstone_blockmgr::FORMAT_VERSION;
use tierstone_blockmgr::decoders::Slot;

use crate::recipe::fitted;
use crate::{Recipe, within_memory};

const SECTOR: usize = 512;
const MAGIC: &[u8] = b"TIERSTON";

/// Checks `Slot::decode`.
pub fn check(input: &[u8]) {
    decode(&fitted(input));
    decode(&with_checksum(input));

    let mut recipe = Recipe::new(input);
    let fields = valid_fields(&mut recipe);
    let mut sector = with_checksum(&fields);
    let Slot::Valid(header) = decode(&sector) else { panic!("a valid header was refused") };
    assert_eq!(header.encode(), sector);
    decode(&with_checksum(&recipe.damage(&fields)));

    sector[recipe.within(0..=SECTOR - 1)] ^= 1 << recipe.within(0..=7);
    assert!(!matches!(decode(&sector), Slot::Valid(_) | Slot::Newer { intact: true, .. }));
}

fn valid_fields(recipe: &mut Recipe) -> Vec<u8> {
    let (encrypted, logged): (bool, bool) = recipe.any();
    let [sequence, serial, sectors, commit, segment] = recipe.any::<[u64; 5]>().map(|n| n >> 9);
    let end = (sectors / SECTOR as u64).max(16) * SECTOR as u64;
    let log = if logged { [recipe.any::<u64>().max(1), segment] } else { [0, 0] };
    let addresses: [u8; 48] = recipe.any();
    let key_check: [u8; 40] = if encrypted { recipe.any() } else { [0; 40] };
    // A header that needs nothing of format 2 has format 1.
    let is_new: bool = recipe.any();
    let (spilled, losses): (u64, [u8; 24]) =
        if is_new { (recipe.any::<u64>() >> 9 | 1, recipe.any()) } else { (0, [0; 24]) };
    let method = recipe.any::<u8>() % 4;
    let level = if method == 3 { recipe.any::<i32>().min(22) } else { 0 };
    let page_size = if recipe.any() { recipe.within(1 << 10..=64 << 10) as u32 } else { 0 };
    [
        MAGIC,
        [1 + u32::from(is_new), encrypted.into()].map(u32::to_le_bytes).as_flattened(),
        [sequence, serial, end, commit].map(u64::to_le_bytes).as_flattened(),
        log.map(u64::to_le_bytes).as_flattened(),
        &addresses,
        &key_check,
        &spilled.to_le_bytes(),
        &losses,
        &[(is_new && recipe.any()).into()],
        &[method],
        &level.to_le_bytes(),
        &page_size.to_le_bytes(),
    ]
    .concat()
}

fn with_checksum(fields: &[u8]) -> [u8; SECTOR] {
    let mut sector = fitted(fields);
    let (body, checksum) = sector.split_at_mut(SECTOR - 4);
    checksum.copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    sector
}

fn decode(sector: &[u8; SECTOR]) -> Slot {
    let slot = within_memory(0, || Slot::decode(sector));
    let (version, intact) =
        (u32::from_le_bytes(fitted(&sector[8..])), with_checksum(sector) == *sector);
    if !sector.starts_with(MAGIC) {
        assert_eq!(slot, Slot::Foreign);
    } else if version > FORMAT_VERSION {
        assert_eq!(slot, Slot::Newer { version, intact });
    } else if let Slot::Valid(header) = &slot {
        assert!(intact && version > 0);
        assert_eq!(Slot::decode(&header.encode()), slot);
    } else {
        assert_eq!(slot, Slot::Damaged);
    }
    slot
}
