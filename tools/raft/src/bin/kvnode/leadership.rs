//! Whether this node should serve a request, or which node should. Only Raft decides whether a
//! request succeeds: this is a guess, made before anything has been done.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use openraft::ServerState;
use openraft::metrics::RaftServerMetrics;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::failure::Failure;
use crate::state::{Member, Raft};

/// How long a request waits for a leader, and then for a majority.
pub const PATIENCE: Duration = Duration::from_secs(5);
pub const RETRY: Duration = Duration::from_millis(10);

pub struct Leadership {
    metrics: watch::Receiver<RaftServerMetrics<u64, Member>>,
    resigning: AtomicBool,
}

impl Leadership {
    pub fn new(raft: &Raft) -> Self {
        Self { metrics: raft.server_metrics(), resigning: AtomicBool::new(false) }
    }

    /// Succeeds if this node leads.
    pub fn check(&self) -> Result<(), Failure> {
        let metrics = self.metrics.borrow();
        if metrics.state == ServerState::Leader && !self.resigning.load(SeqCst) {
            return Ok(());
        }
        let other = metrics.current_leader.filter(|&leader| leader != metrics.id);
        match other.and_then(|id| metrics.membership_config.membership().get_node(&id)) {
            Some(leader) => Err(Failure::Elsewhere(leader.address.clone())),
            None => Err(Failure::Unavailable(
                "this node knows of no leader: a majority is out of its reach, or it is not a member",
            )),
        }
    }

    /// Like `check`, but sits out an election.
    pub async fn wait(&self) -> Result<(), Failure> {
        self.wait_for(PATIENCE).await
    }

    async fn wait_for(&self, patience: Duration) -> Result<(), Failure> {
        let deadline = Instant::now() + patience;
        loop {
            match self.check() {
                Err(Failure::Unavailable(_)) if Instant::now() < deadline => sleep(RETRY).await,
                result => return result,
            }
        }
    }

    /// Falls silent until another node is elected, and says where that is. It must not be cancelled.
    pub async fn resign(&self, raft: &Raft) -> Failure {
        let set_silent = |silent: bool| {
            self.resigning.store(silent, SeqCst);
            raft.runtime_config().heartbeat(!silent);
            raft.runtime_config().elect(!silent);
        };
        set_silent(true);
        let result =
            self.wait_for(Duration::from_millis(4 * raft.config().election_timeout_max)).await;
        set_silent(false);
        match result {
            Err(elsewhere @ Failure::Elsewhere(_)) => elsewhere,
            _ => Failure::Unavailable("no other node took over as the leader"),
        }
    }
}
