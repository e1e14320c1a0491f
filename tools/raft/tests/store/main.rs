//! The store by itself, called as openraft calls it.

mod applying;
mod crashes;
mod fixture;
mod format;
mod log;
mod snapshots;

use openraft::StorageError;
use openraft::testing::{StoreBuilder, Suite};
use tempfile::TempDir;
use tierstone::Db;
use tierstone_raft::{LogStore, StateMachine};

use self::fixture::{Store, Types};

struct OnDisk;

impl StoreBuilder<Types, LogStore<Types>, StateMachine<Types>, TempDir> for OnDisk {
    async fn build(
        &self,
    ) -> Result<(TempDir, LogStore<Types>, StateMachine<Types>), StorageError<u64>> {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(Db::open(dir.path()).unwrap()).await.unwrap();
        Ok((dir, store.log, store.machine))
    }
}

#[test]
fn openrafts_own_suite_passes() {
    Suite::test_all(OnDisk).unwrap();
}
