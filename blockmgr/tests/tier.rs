//! The block manager, driven through a tier that records every call.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nvcache::{Demand, Key};
use parking_lot::Mutex;
use tempfile::TempDir;
use tierstone_blockmgr::fs::{Dir, OsFileSystem};
use tierstone_blockmgr::{
    Address, BlockManager, BlockReader, Compression, Config, Error, Settings, Tier,
};

use Call::{Admit, Invalidate, Lookup, NotifyWrite};

const BLOCK_LEN: usize = 4000;

/// Blocks are numbered in the order in which the tier first hears of them.
#[derive(Debug, PartialEq)]
enum Call {
    Lookup(usize),
    Admit(usize),
    NotifyWrite(usize, Option<usize>),
    Invalidate(usize),
}

/// Keeps the blocks that are read, and none of those that are written.
#[derive(Default)]
struct Recorder {
    calls: Mutex<Vec<Call>>,
    numbers: Mutex<HashMap<Key, usize>>,
    kept: Mutex<HashMap<Key, Vec<u8>>>,
    demand: Mutex<Option<Demand>>,
    data_size: AtomicU64,
}

impl Recorder {
    fn number(&self, key: Key) -> usize {
        let mut numbers = self.numbers.lock();
        let next = numbers.len();
        *numbers.entry(key).or_insert(next)
    }
}

impl Tier for Recorder {
    fn lookup(&self, key: Key, block: &mut [u8]) -> bool {
        self.calls.lock().push(Lookup(self.number(key)));
        self.kept.lock().get(&key).map(|kept| block.copy_from_slice(kept)).is_some()
    }

    fn admit(&self, key: Key, block: &[u8]) -> Demand {
        self.calls.lock().push(Admit(self.number(key)));
        self.kept.lock().insert(key, block.to_vec());
        self.demand.lock().unwrap_or(Demand::Enough)
    }

    fn notify_write(&self, key: Key, _: &[u8], replaces: Option<Key>) {
        self.calls.lock().push(NotifyWrite(self.number(key), replaces.map(|old| self.number(old))));
    }

    fn invalidate(&self, key: Key) {
        self.calls.lock().push(Invalidate(self.number(key)));
        self.kept.lock().remove(&key);
    }
}

struct Rig {
    blocks: BlockManager,
    tier: Arc<Recorder>,
    _scratch: TempDir,
}

impl Rig {
    fn new(direct_io: bool) -> Result<Self, Error> {
        let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let dir = Dir::new(Arc::new(OsFileSystem), scratch.path())?;
        let settings = Settings { compression: Some(Compression::None), page_size: None };
        let config = Config { settings, direct_io, ..Config::default() };
        BlockManager::create(&dir, "data", &config)?;
        let blocks = BlockManager::open(&dir, "data", &config)?;
        let tier = Arc::new(Recorder::default());
        let gauged = tier.clone();
        blocks.attach_tier(tier.clone(), Box::new(move |n| gauged.data_size.store(n, Relaxed)));
        blocks.load_free_space()?;
        Ok(Self { blocks, tier, _scratch: scratch })
    }

    fn write(&self, fill: u8, replaces: Address) -> Address {
        let mut writer = self.blocks.writer();
        let address = writer.write(&[fill; BLOCK_LEN], replaces).unwrap();
        writer.flush().unwrap();
        writer.keep();
        address
    }

    /// Reads as a get does, and checks that the block is all `fill`.
    fn get(&self, address: Address, fill: u8, neighbours: &[Address]) {
        let mut reader = BlockReader::for_get();
        let read = reader.read::<Vec<u8>>(&self.blocks, address, BLOCK_LEN, || neighbours.to_vec());
        assert_eq!(read.unwrap(), [fill; BLOCK_LEN]);
    }

    /// The calls since the last time of asking.
    fn calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.tier.calls.lock())
    }

    fn file_reads(&self) -> u64 {
        self.blocks.io().blocks_read.sum()
    }
}

#[test]
fn the_tier_hears_of_each_step_in_the_life_of_a_block() {
    let rig = Rig::new(false).unwrap();
    let old = rig.write(1, Address::NONE);
    assert_eq!(rig.calls(), [NotifyWrite(0, None)]);
    rig.get(old, 1, &[]);
    assert_eq!((rig.calls(), rig.file_reads()), (vec![Lookup(0), Admit(0)], 1));
    rig.get(old, 1, &[]);
    assert_eq!((rig.calls(), rig.file_reads()), (vec![Lookup(0)], 1));
    rig.write(2, old);
    rig.blocks.free(old);
    assert_eq!(rig.calls(), [NotifyWrite(1, Some(0)), Invalidate(0)]);
}

#[test]
fn wrong_bytes_from_the_tier_count_as_a_miss() {
    let rig = Rig::new(false).unwrap();
    let address = rig.write(1, Address::NONE);
    rig.get(address, 1, &[]);
    rig.calls();
    rig.tier.kept.lock().values_mut().for_each(|block| block[7] ^= 1);
    rig.get(address, 1, &[]);
    assert_eq!((rig.calls(), rig.file_reads()), (vec![Lookup(0), Admit(0)], 2));
}

#[test]
fn the_gauge_gives_the_size_of_the_live_blocks_and_not_of_the_file() {
    let rig = Rig::new(false).unwrap();
    let empty = rig.tier.data_size.load(Relaxed);
    let [kept, freed] = [1, 2].map(|fill| rig.write(fill, Address::NONE));
    rig.blocks.free(freed);
    rig.blocks.reserve(1 << 20, false).unwrap();
    let extent = kept.extent();
    assert_eq!(rig.tier.data_size.load(Relaxed) - empty, extent.end - extent.start);
}

#[test]
fn a_get_reads_its_neighbours_only_while_the_tier_asks_for_more_and_has_room_for_the_file() {
    let rig = match Rig::new(true) {
        Err(Error::DirectIoUnsupported { .. }) => return eprintln!("skipped: no direct I/O here"),
        other => other.unwrap(),
    };
    let (roomy, cramped) = (Demand::More { capacity: 1 << 40 }, Demand::More { capacity: 1 });
    for (round, demand) in [Demand::Enough, roomy, cramped, roomy].into_iter().enumerate() {
        let [first, wanted, neighbour] = [1, 2, 3].map(|fill| rig.write(fill, Address::NONE));
        *rig.tier.demand.lock() = Some(demand);
        rig.get(first, 1, &[]);
        rig.calls();
        rig.get(wanted, 2, &[neighbour]);
        let (wanted, neighbour) = (3 * round + 1, 3 * round + 2);
        let expected = match demand == roomy {
            true => vec![Lookup(wanted), Lookup(neighbour), Admit(neighbour), Admit(wanted)],
            false => vec![Lookup(wanted), Admit(wanted)],
        };
        assert_eq!(rig.calls(), expected, "after {demand:?}");
    }
}

#[test]
fn closing_lets_go_of_the_tier() {
    let rig = Rig::new(false).unwrap();
    rig.blocks.close();
    assert_eq!(Arc::strong_count(&rig.tier), 1);
}
