//! Joining and removing. A node votes only once it has caught up, and every step may be repeated.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;

use axum::http::header::LOCATION;
use axum::http::{StatusCode, Uri};
use openraft::{ChangeMembers, LogIdOptionExt, Membership, RaftMetrics};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::failure::{Failure, Fatal};
use crate::identity::{Identity, Standing};
use crate::leadership::PATIENCE;
use crate::node::Node;
use crate::state::Member;
use crate::wire::{self, Client};

const BUSY: Failure = Failure::Unavailable("another change of members is under way");

pub struct Members {
    node: Arc<Node>,
    /// Held from the checks for a change until its end.
    changing: Mutex<()>,
}

impl Members {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, changing: Mutex::new(()) }
    }

    /// Asks to become a voter until that is granted or refused, unless this node has been one.
    pub async fn join(&self, client: &Client, seed: Option<&str>) -> Result<(), Fatal> {
        let Node { id, identity, db, heartbeat, .. } = &*self.node;
        let Some(seed) = seed else { return Ok(()) };
        if identity.standing != Standing::Joining {
            tracing::info!("node {id} has joined before, and resumes");
            return Ok(());
        }
        let (mut leader, mut reported) = (None::<String>, None);
        for tries_seed in [true, false].into_iter().cycle() {
            // Either the seed or the leader that has been in touch may be gone by now.
            let known = match self.node.leadership.check() {
                Ok(()) => identity.member.address.clone(),
                Err(Failure::Elsewhere(address)) if !tries_seed => address,
                _ => seed.into(),
            };
            let target = leader.take().unwrap_or(known);
            let request = Client::post(&target, "/raft/join", &identity.cluster);
            let response = client.send(request, wire::message(&(id, &identity.member)));
            let why = match timeout(4 * PATIENCE, response).await {
                Ok(Ok(response)) if response.status().is_success() => break,
                Ok(Ok(response)) if response.status().is_client_error() => {
                    return Err(format!("cannot join {target}: {}", wire::reason(&response)).into());
                }
                Ok(Ok(response)) => {
                    let location = response
                        .headers()
                        .get(LOCATION)
                        .and_then(|to| Uri::try_from(to.as_bytes()).ok());
                    leader = location.and_then(|uri| Some(uri.authority()?.to_string()));
                    wire::reason(&response)
                }
                Ok(Err(why)) => why,
                Err(_) => "it does not answer".into(),
            };
            if leader.is_none() && reported.as_ref() != Some(&why) {
                tracing::info!("waiting for {target}: {}", reported.insert(why));
            }
            sleep(*heartbeat).await;
        }
        let (db, joined) =
            (db.clone(), Identity { standing: Standing::Joined, ..identity.clone() });
        tokio::task::spawn_blocking(move || joined.save(&db)).await??;
        tracing::info!("node {id} has joined");
        Ok(())
    }

    /// The leader's side of `join`.
    pub async fn admit(&self, id: u64, member: Member) -> Result<(), Failure> {
        self.node.leadership.wait().await?;
        let is_listed = |members: &Membership<u64, Member>| members.get_node(&id) == Some(&member);
        {
            let _changing = self.changing.try_lock().or(Err(BUSY))?;
            let members = self.settled()?;
            if !is_listed(&members) {
                if let Some((other, Member { address, .. })) = members
                    .nodes()
                    .find(|(other, known)| **other == id || known.address == member.address)
                {
                    return Err(Failure::conflict(format!(
                        "node {other} at {address} is a member, with another directory; if that is lost, first send DELETE /nodes/{other}"
                    )));
                }
                self.change(ChangeMembers::AddNodes(BTreeMap::from([(id, member.clone())])))
                    .await?;
            }
        }
        let goal = self.node.metrics().last_log_index;
        let has_caught_up = |metrics: &RaftMetrics<u64, Member>| {
            let matched = metrics.replication.as_ref().map(|all| all.get(&id).copied().flatten());
            matched.is_none_or(|matched| matched.index() >= goal)
        };
        let waited = self.node.raft.wait(Some(PATIENCE)).metrics(has_caught_up, "a new node").await;
        waited.ok().and_then(|metrics| metrics.replication).ok_or(Failure::Unavailable(
            "the new node has yet to catch up; if this lasts, check that the leader can reach it",
        ))?;

        let _changing = self.changing.try_lock().or(Err(BUSY))?;
        match self.settled()? {
            members if !is_listed(&members) => {
                Err(Failure::conflict("it was removed while it joined"))
            }
            members if members.voter_ids().any(|voter| voter == id) => Ok(()),
            _ => self.change(ChangeMembers::AddVoterIds(BTreeSet::from([id]))).await,
        }
    }

    /// It must not be cancelled.
    pub async fn remove(&self, id: u64) -> Result<(), Failure> {
        let Node { leadership, peers, raft, .. } = &*self.node;
        leadership.wait().await?;
        let _changing = self.changing.try_lock().or(Err(BUSY))?;
        let members = self.settled()?;
        if members.get_node(&id).is_none() {
            // A deposed leader may not know of the node.
            self.node.read(false, |_| Ok(())).await?;
            return Err(Failure::refused(
                StatusCode::NOT_FOUND,
                format!("node {id} is not a member"),
            ));
        }
        if members.learner_ids().any(|learner| learner == id) {
            return self.change(ChangeMembers::RemoveNodes(BTreeSet::from([id]))).await;
        }
        let rest = Vec::from_iter(members.voter_ids().filter(|&voter| voter != id));
        let up = rest.iter().filter(|&&voter| voter == self.node.id || peers.is_up(voter)).count();
        if rest.is_empty() {
            Err(Failure::conflict("the last voter cannot be removed"))
        } else if up <= rest.len() / 2 {
            Err(Failure::Unavailable(
                "too few of the other voters are up to go on without that one",
            ))
        } else if id == self.node.id {
            // A leader that failed while removing itself could have the longest log and no right to
            // stand, and its vote may be needed. So its successor removes it.
            Err(leadership.resign(raft).await)
        } else {
            self.change(ChangeMembers::RemoveVoters(BTreeSet::from([id]))).await
        }
    }

    /// A change of voters takes two entries. This adds the second, if whoever began it could not.
    pub async fn finish_changes(&self) -> Infallible {
        loop {
            sleep(2 * self.node.heartbeat).await;
            let Node { id, leadership, raft, .. } = &*self.node;
            let stored = self.node.metrics().membership_config;
            if let [_, voters] = &stored.membership().get_joint_config()[..]
                && leadership.check().is_ok()
                && let Ok(_changing) = self.changing.try_lock()
            {
                match voters.contains(id) {
                    true => drop(self.change(ChangeMembers::AddVoterIds(BTreeSet::new())).await),
                    // As in `remove`, a leader must not remove itself.
                    false => drop(leadership.resign(raft).await),
                }
            }
        }
    }

    /// The members, if this node leads and the last change is complete.
    fn settled(&self) -> Result<Membership<u64, Member>, Failure> {
        self.node.leadership.check()?;
        let RaftMetrics { membership_config: stored, last_applied, .. } = self.node.metrics();
        let is_settled =
            stored.membership().get_joint_config().len() == 1 && *stored.log_id() <= last_applied;
        is_settled.then(|| stored.membership().clone()).ok_or(BUSY)
    }

    async fn change(&self, change: ChangeMembers<u64, Member>) -> Result<(), Failure> {
        let changed = timeout(PATIENCE, self.node.raft.change_membership(change, false)).await;
        let Ok(Ok(response)) = changed else { return Err(Failure::Uncertain) };
        // The next change is checked against the metrics, which lag behind the response.
        let wait = self.node.raft.wait(Some(PATIENCE));
        drop(wait.applied_index_at_least(Some(response.log_id.index), "a change of members").await);
        Ok(())
    }
}
