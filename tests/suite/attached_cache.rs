//! The one cache of an attached database and of those refreshed from it.

use tierstone::{Db, Durability, Options};
use tierstone_tests::data::{key, noise};
use tierstone_tests::sim::Sim;

use crate::fixture::{DIR, MIB, fill, holds, open, small};

fn attach(sim: &Sim, cache: u64) -> Db {
    sim.options(Options::new().cache_size(cache)).attach(DIR).unwrap()
}

fn scan_all(db: &Db) -> usize {
    db.scan(..).map(Result::unwrap).count()
}

#[test]
fn a_refresh_reads_only_the_pages_that_have_changed_even_once_the_earlier_view_has_gone() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Buffered);
    fill(&db, 0..4000, 1000);
    db.compact().unwrap();
    let mut view = attach(&sim, 32 * MIB);
    assert!(holds(view.scan(..), 0..4000, 1000));
    let first = view.stats();
    assert!(first.io.blocks_read > 500);

    for round in 0..5 {
        db.put(key(round * 700), "changed").and_then(|()| db.checkpoint()).unwrap();
        let newer = view.refresh().unwrap();
        assert_eq!(newer.get(key(round * 700)).unwrap().unwrap(), "changed");
        assert_eq!(view.get(key(round * 700)).unwrap().unwrap(), noise(round * 700, 1000));
        assert!(newer.stats().cache.used_bytes < first.cache.used_bytes * 5 / 4);
        view = newer;
        assert_eq!(scan_all(&view), 4000);
        assert!(view.stats().io.blocks_read < 10, "{:?}", view.stats().io);
    }
}

#[test]
fn a_leaf_whose_block_is_the_same_is_not_shared_once_it_has_another_spill() {
    let sim = Sim::new(0);
    let db = sim.options(small().page_size(2 << 10)).open(DIR).unwrap();
    fill(&db, 0..20_000, 100);
    db.compact().unwrap();
    let mut view = attach(&sim, 32 * MIB);
    for round in 0..4 {
        assert_eq!(scan_all(&view), 20_000);
        let changed = || (round..20_000).step_by(45);
        changed().for_each(|n| db.put(key(n), "changed").unwrap());
        db.checkpoint().unwrap();
        assert!(db.stats().space.spilled_bytes > 0);
        view = view.refresh().unwrap();
        assert!(changed().all(|n| view.get(key(n)).unwrap().unwrap() == "changed"));
    }
    assert_eq!(scan_all(&view), 20_000);
    let same = view.refresh().unwrap();
    assert!(same.scan(..).map(Result::unwrap).eq(db.scan(..).map(Result::unwrap)));
    assert_eq!(same.stats().cache.misses, 0);
}

#[test]
fn views_have_one_budget_and_idle_ones_give_their_pages_up() {
    let sim = Sim::new(0);
    let db = open(&sim, Durability::Checkpoint);
    let mut views = vec![attach(&sim, 2 * MIB)];
    for len in 1000..1008 {
        fill(&db, 0..1000, len);
        db.compact().unwrap();
        let view = views.last().unwrap().refresh().unwrap();
        let read_all = || {
            let before = view.stats().io.blocks_read;
            assert!((0..1000).all(|n| view.get(key(n)).unwrap().unwrap() == noise(n, len)));
            view.stats().io.blocks_read - before
        };
        let reads = [(); 5].map(|()| read_all());
        assert!(reads[4] < reads[0] / 4, "{reads:?}");
        views.push(view);
        let used = Vec::from_iter(views.iter().map(|view| view.stats().cache.used_bytes));
        assert!(used.iter().all(|used| (MIB..5 * MIB / 2).contains(used)), "{used:?}");
    }
    assert!(views[1..].iter().zip(1000..).all(|(view, len)| holds(view.scan(..), 0..1000, len)));
}
