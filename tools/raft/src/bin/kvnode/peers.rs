//! openraft's network: the messages that this node sends, and who has answered lately.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::request;
use bytes::Bytes;
use http_body_util::Channel;
use openraft::error::{
    Fatal, NetworkError, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable,
};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{LogId, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tierstone_raft::SnapshotData;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::state::{Member, Types};
use crate::wire::{self, Client, STALL};

/// Every batch of reads sends a heartbeat. A node that hangs must not cost a connection for each.
const HEARTBEATS_IN_FLIGHT: usize = 4;
/// In heartbeats: how long a node may be silent and count as up, and how long entries may travel.
const SILENCE: u32 = 10;
const LONGEST_APPEND: u32 = 20;

type Reply<T> = Result<T, RPCError<u64, Member, RaftError<u64>>>;
type Appended = AppendEntriesResponse<u64>;

#[derive(Clone)]
pub struct Peers {
    client: Client,
    cluster: String,
    heartbeat: Duration,
    links: Arc<Mutex<BTreeMap<u64, Arc<Link>>>>,
}

/// What all the messages to one node share.
struct Link {
    heartbeats: Semaphore,
    heard: Mutex<Option<Instant>>,
    /// Why the last message failed, if it did.
    trouble: Mutex<Option<String>>,
}

impl Peers {
    pub fn new(client: Client, cluster: String, heartbeat: Duration) -> Self {
        Self { client, cluster, heartbeat, links: Arc::default() }
    }

    pub fn is_up(&self, id: u64) -> bool {
        let heard = self.links.lock().get(&id).and_then(|link| *link.heard.lock());
        heard.is_some_and(|heard| heard.elapsed() < self.heartbeat * SILENCE)
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, id: u64, member: &Member) -> Peer {
        let new = || {
            let heartbeats = Semaphore::new(HEARTBEATS_IN_FLIGHT);
            Arc::new(Link { heartbeats, heard: Mutex::default(), trouble: Mutex::default() })
        };
        let link = self.links.lock().entry(id).or_insert_with(new).clone();
        let route = Arc::new(Route { peers: self.clone(), id, member: member.clone(), link });
        Peer { route, travelling: None }
    }
}

struct Route {
    peers: Peers,
    id: u64,
    member: Member,
    link: Arc<Link>,
}

fn unreachable(why: impl ToString) -> Unreachable {
    Unreachable::new(&io::Error::other(why.to_string()))
}

impl Route {
    fn post(&self, path: &str) -> request::Builder {
        Client::post(&self.member.address, path, &self.peers.cluster)
            .header(wire::TO, &self.member.token)
    }

    async fn call<T: DeserializeOwned>(
        &self,
        request: request::Builder,
        body: Body,
    ) -> Result<T, Unreachable> {
        let reply = self.peers.client.send(request, body).await.and_then(|response| {
            if !response.status().is_success() {
                return Err(wire::reason(&response));
            }
            rmp_serde::from_slice(response.body()).map_err(|error| error.to_string())
        });
        let trouble = reply.as_ref().err();
        let earlier = std::mem::replace(&mut *self.link.trouble.lock(), trouble.cloned());
        match trouble {
            Some(_) if earlier.as_ref() == trouble => {}
            Some(why) => tracing::warn!("node {} at {}: {why}", self.id, self.member.address),
            None => *self.link.heard.lock() = Some(Instant::now()),
        }
        reply.map_err(unreachable)
    }

    async fn append(&self, request: &AppendEntriesRequest<Types>) -> Result<Appended, Unreachable> {
        let reply = self.call(self.post("/raft/append"), wire::message(request));
        timeout(self.peers.heartbeat * LONGEST_APPEND, reply).await.map_err(unreachable)?
    }

    async fn stream(
        &self,
        vote: Vote<u64>,
        mut data: Box<SnapshotData>,
    ) -> Result<SnapshotResponse<u64>, Unreachable> {
        let (mut sender, body) = Channel::<Bytes>::new(1);
        let vote = serde_json::to_string(&vote).map_err(unreachable)?;
        let reply =
            self.call(self.post("/raft/snapshot").header(wire::VOTE, vote), Body::new(body));
        let feed = async move {
            while let Some(bytes) = data
                .read()
                .await
                .inspect_err(|error| tracing::error!("cannot read a snapshot: {error}"))
                .map_err(unreachable)?
            {
                timeout(STALL, sender.send_data(bytes))
                    .await
                    .map_err(unreachable)?
                    .map_err(unreachable)?;
            }
            drop((sender, data));
            sleep(STALL).await;
            Err(unreachable("the snapshot was not confirmed"))
        };
        tokio::select! {
            reply = reply => reply,
            failure = feed => failure,
        }
    }
}

pub struct Peer {
    route: Arc<Route>,
    travelling: Option<Travelling>,
}

/// Entries on their way. openraft gives up on them after one heartbeat and sends them again, so over
/// a slow link they would never arrive. Instead they travel on, and the next try waits for them.
struct Travelling {
    after: Option<LogId<u64>>,
    last: LogId<u64>,
    reply: JoinHandle<Result<Appended, Unreachable>>,
}

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Reply<Appended> {
        let Some(last) = request.entries.last().map(|entry| entry.log_id) else {
            let _turn =
                self.route.link.heartbeats.try_acquire().map_err(|e| NetworkError::new(&e))?;
            return Ok(self.route.append(&request).await?);
        };
        let after = request.prev_log_id;
        if let Some(earlier) =
            self.travelling.as_mut().filter(|t| t.after == after && t.last <= last)
        {
            let (reply, arrived) = ((&mut earlier.reply).await, earlier.last);
            self.travelling = None;
            match reply {
                Ok(Ok(Appended::Success)) => return Ok(Appended::PartialSuccess(Some(arrived))),
                // A refusal may be out of date. Asking again without the entries is quick on any link.
                Ok(Ok(_)) => {
                    let probe = AppendEntriesRequest { entries: Vec::new(), ..request };
                    match self.route.append(&probe).await? {
                        Appended::Success => {}
                        refusal => return Ok(refusal),
                    }
                }
                _ => {}
            }
        }
        let route = self.route.clone();
        let reply = tokio::spawn(async move { route.append(&request).await });
        let reply = (&mut self.travelling.insert(Travelling { after, last, reply }).reply).await;
        self.travelling = None;
        Ok(reply.map_err(unreachable)??)
    }

    async fn vote(&mut self, request: VoteRequest<u64>, _: RPCOption) -> Reply<VoteResponse<u64>> {
        Ok(self.route.call(self.route.post("/raft/vote"), wire::message(&request)).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<u64>,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<Types, Fatal<u64>>> {
        // openraft sends no heartbeats meanwhile, and a voter that called an election for want of
        // them would refuse the snapshot when it was complete.
        let heartbeat = AppendEntriesRequest {
            vote,
            prev_log_id: None,
            entries: Vec::new(),
            leader_commit: None,
        };
        let deposed = async {
            loop {
                if let Ok(Appended::HigherVote(vote)) = self.route.append(&heartbeat).await {
                    return SnapshotResponse { vote };
                }
                sleep(self.route.peers.heartbeat).await;
            }
        };
        tokio::select! {
            reply = self.route.stream(vote, snapshot.snapshot) => Ok(reply?),
            reply = deposed => Ok(reply),
            closed = cancel => Err(closed.into()),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(self.route.peers.heartbeat))
    }
}
