//! One member of the cluster. A write is answered once a majority has synced it and this node has
//! applied it, and a read sees every write that was answered before it began.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use openraft::{Config, LogIdOptionExt, RaftMetrics, SnapshotPolicy};
use tierstone::Db;
use tierstone_raft::{LogStore, StateMachine};
use tokio::time::{sleep, timeout};

use crate::args::Args;
use crate::batcher::Batcher;
use crate::failure::{Failure, Fatal};
use crate::identity::{Identity, Standing};
use crate::leadership::{Leadership, PATIENCE, RETRY};
use crate::peers::Peers;
use crate::state::{Command, Member, Raft, Types};
use crate::wire::Client;

/// The leader syncs one batch while the followers sync the one before.
const WRITES_IN_FLIGHT: usize = 2;
/// For a node that is catching up, the log may grow to this many times its usual length.
const LONGEST_LOG: u64 = 100;

const NO_MAJORITY: Failure = Failure::Unavailable("the leader cannot reach a majority");

pub struct Node {
    pub id: u64,
    pub identity: Identity,
    pub db: Db,
    pub raft: Raft,
    pub peers: Peers,
    pub leadership: Arc<Leadership>,
    pub heartbeat: Duration,
    keep_log: u64,
    writes: Batcher<Command, bool>,
    reads: Batcher<(), ()>,
}

impl Node {
    pub async fn start(
        args: &Args,
        db: Db,
        (log, machine): (LogStore<Types>, StateMachine<Types>),
        identity: Identity,
        client: Client,
    ) -> Result<Self, Fatal> {
        let config = Config {
            cluster_name: identity.cluster.clone(),
            heartbeat_interval: args.heartbeat_ms,
            election_timeout_min: 5 * args.heartbeat_ms,
            election_timeout_max: 10 * args.heartbeat_ms,
            // Building a snapshot costs nothing, and `trim_log` does the purging.
            snapshot_policy: SnapshotPolicy::LogsSinceLast(args.keep_log.div_ceil(4)),
            max_in_snapshot_log_to_keep: u64::MAX,
            ..Config::default()
        };
        let (id, heartbeat, keep_log) = (args.id, args.heartbeat(), args.keep_log);
        let peers = Peers::new(client, identity.cluster.clone(), heartbeat);
        let raft = Raft::new(id, Arc::new(config.validate()?), peers.clone(), log, machine).await?;
        if identity.standing == Standing::Founder && !raft.is_initialized().await? {
            raft.initialize(BTreeMap::from([(id, identity.member.clone())])).await?;
        }
        let leadership = Arc::new(Leadership::new(&raft));
        let shared = (raft.clone(), leadership.clone());
        let writes = Batcher::start(WRITES_IN_FLIGHT, move |batch| propose(shared.clone(), batch));
        let shared = raft.clone();
        let reads = Batcher::start(1, move |batch| confirm(shared.clone(), batch));
        Ok(Self { id, identity, db, raft, peers, leadership, heartbeat, keep_log, writes, reads })
    }

    pub fn metrics(&self) -> RaftMetrics<u64, Member> {
        self.raft.metrics().borrow().clone()
    }

    /// Returns whether the command's condition held.
    pub async fn write(&self, command: Command) -> Result<bool, Failure> {
        self.leadership.wait().await?;
        let bytes = command.bytes();
        timeout(PATIENCE, self.writes.submit(command, bytes))
            .await
            .unwrap_or(Err(Failure::Uncertain))
    }

    /// Runs `read` on a state that is up to date or, if `stale`, on whatever this node has.
    pub async fn read<T: Send + 'static>(
        &self,
        stale: bool,
        read: impl FnOnce(&Db) -> tierstone::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        if !stale {
            self.leadership.wait().await?;
            let confirmed = async {
                while self.reads.submit((), 0).await.is_err() {
                    sleep(RETRY).await;
                    self.leadership.wait().await?;
                }
                Ok(())
            };
            timeout(PATIENCE, confirmed).await.unwrap_or(Err(NO_MAJORITY))?;
        }
        let db = self.db.clone();
        let result = tokio::task::spawn_blocking(move || read(&db)).await;
        result.map_err(Failure::internal)?.map_err(Failure::internal)
    }

    /// Purges old entries, but for those that a follower which is up still needs. openraft's own
    /// rule would purge them while a snapshot travels, and then have to send another.
    pub async fn trim_log(&self) -> Infallible {
        loop {
            sleep(2 * self.heartbeat).await;
            let RaftMetrics { snapshot, purged, replication, .. } = self.metrics();
            let keeping = |entries: u64| snapshot.next_index().saturating_sub(entries);
            let followers =
                replication.into_iter().flatten().filter(|&(id, _)| self.peers.is_up(id));
            let needed = followers.map(|(_, matched)| matched.next_index());
            let first = needed.fold(keeping(self.keep_log), u64::min);
            let first = first.max(keeping(self.keep_log * LONGEST_LOG));
            if first > purged.next_index() {
                // If Raft has stopped, `stopped` says why.
                drop(self.raft.trigger().purge_log(first - 1).await);
            }
        }
    }

    /// Waits for Raft to fail, as it does after any error of the disk.
    pub async fn stopped(&self) -> Fatal {
        match self
            .raft
            .metrics()
            .wait_for(|metrics| metrics.running_state.is_err())
            .await
            .as_deref()
        {
            Ok(RaftMetrics { running_state: Err(fault), .. }) => fault.clone().into(),
            _ => "Raft has panicked".into(),
        }
    }
}

async fn propose(
    (raft, leadership): (Raft, Arc<Leadership>),
    commands: Vec<Command>,
) -> Result<Vec<bool>, Failure> {
    leadership.check()?;
    match timeout(PATIENCE, raft.client_write(commands)).await {
        Ok(Ok(response)) => Ok(response.data),
        // Even "ask the leader" is no reason to redirect. openraft says so of an entry that this
        // node has dropped, which another may still commit, and the write would happen twice.
        _ => Err(Failure::Uncertain),
    }
}

/// Has a majority confirm that this node leads, and waits until it has applied what is committed.
async fn confirm(raft: Raft, readers: Vec<()>) -> Result<Vec<()>, Failure> {
    match timeout(PATIENCE, raft.ensure_linearizable()).await {
        Ok(Ok(_)) => Ok(readers),
        _ => Err(NO_MAJORITY),
    }
}
