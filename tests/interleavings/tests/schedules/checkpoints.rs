//! Checkpoints against writes, judged by what a power loss leaves.

use shuttle::rand::{Rng, thread_rng};
use tierstone::{Db, Durability};
use tierstone_tests::sim::Sim;

use crate::stage::{ROOMY, all_at, explore, open, together, version, versions, write};

const ROUNDS: u8 = 3;
/// Each writer's rows lie in different leaves, so a checkpoint could tear its commits.
const ROWS: [[u8; 3]; 2] = [[0, 7, 14], [1, 8, 15]];

/// Cuts the power after a checkpoint has raced two writers. Returns, for each, the round that was
/// visible before the checkpoint began and the round that survived.
fn race(durability: Durability) -> [(u8, u8); 2] {
    let sim = Sim::new(thread_rng().r#gen());
    let db = open(&sim, durability, ROOMY);
    write(&db, 0..16, 0);
    db.checkpoint().unwrap();

    let before = std::sync::OnceLock::new();
    let writer = |keys| (1..=ROUNDS).for_each(|round| write(&db, keys, round));
    let checkpointer = || {
        before.set(ROWS.map(|keys| version(&db, keys[0]).unwrap())).unwrap();
        db.checkpoint().unwrap();
    };
    together([&|| writer(ROWS[0]), &|| writer(ROWS[1]), &checkpointer]);
    sim.lose_power();
    drop(db);

    let db = open(&sim, durability, ROOMY);
    assert_eq!(db.verify().unwrap().rows, 16);
    [0, 1].map(|writer| (before.get().unwrap()[writer], whole_round(&db, ROWS[writer])))
}

fn whole_round(db: &Db, keys: [u8; 3]) -> u8 {
    let mut rows = versions(db.scan(..));
    rows.retain(|(key, _)| keys.contains(key));
    assert_eq!(rows, all_at(keys, rows[0].1), "a commit is torn");
    rows[0].1
}

#[test]
fn a_checkpoint_holds_every_earlier_commit_and_no_part_of_a_later_one() {
    explore(100, || {
        for (before, survived) in race(Durability::Checkpoint) {
            assert!(survived >= before);
        }
    });
}

#[test]
fn a_checkpoint_and_the_log_after_it_hold_every_synced_commit() {
    explore(100, || {
        for (_, survived) in race(Durability::Sync) {
            assert_eq!(survived, ROUNDS);
        }
    });
}
