//! A counter in a cluster of one node. `kvnode` shows a real network.

use std::collections::BTreeSet;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, Raft, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use tierstone::{Db, Transaction};
use tierstone_raft::{ApplyError, SnapshotData, Tables, openraft};

openraft::declare_raft_types!(
    // A command names a counter, and the response is its new value.
    Counters: D = String, R = u64, SnapshotData = SnapshotData,
);

#[allow(clippy::ptr_arg)]
fn count(txn: &mut Transaction, tables: &Tables, name: &String) -> Result<u64, ApplyError> {
    let counters = tables.open("counters")?;
    let old = match txn.get(&counters, name)? {
        Some(text) => str::from_utf8(&text)?.parse()?,
        None => 0,
    };
    txn.put(&counters, name, (old + 1).to_string())?;
    Ok(old + 1)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path())?;
    let (log, machine) = tierstone_raft::open::<Counters>(&db, 1, count).await?;
    let raft = Raft::new(1, Default::default(), NoPeers, log, machine).await?;
    raft.initialize(BTreeSet::from([1])).await?;
    raft.wait(None).current_leader(1, "the first election").await?;

    assert_eq!(raft.client_write("visits".into()).await?.data, 1);
    assert_eq!(raft.client_write("visits".into()).await?.data, 2);

    raft.ensure_linearizable().await?;
    let view = db.snapshot();
    assert_eq!(view.get(&view.open_table("counters")?, "visits")?.unwrap(), "2");
    Ok(raft.shutdown().await?)
}

struct NoPeers;

type Reply<T> = Result<T, RPCError<u64, BasicNode, RaftError<u64>>>;

fn no_peers() -> Unreachable {
    Unreachable::new(&std::io::Error::other("this example has no network"))
}

impl RaftNetworkFactory<Counters> for NoPeers {
    type Network = Self;

    async fn new_client(&mut self, _: u64, _: &BasicNode) -> Self {
        Self
    }
}

impl RaftNetwork<Counters> for NoPeers {
    async fn append_entries(
        &mut self,
        _: AppendEntriesRequest<Counters>,
        _: RPCOption,
    ) -> Reply<AppendEntriesResponse<u64>> {
        Err(no_peers().into())
    }

    async fn vote(&mut self, _: VoteRequest<u64>, _: RPCOption) -> Reply<VoteResponse<u64>> {
        Err(no_peers().into())
    }

    async fn full_snapshot(
        &mut self,
        _: Vote<u64>,
        _: Snapshot<Counters>,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<Counters, Fatal<u64>>> {
        Err(no_peers().into())
    }
}
