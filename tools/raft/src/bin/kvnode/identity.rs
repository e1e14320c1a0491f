//! Which cluster a directory belongs to, and as whom. It is durable before the node sends or answers
//! any message of Raft, and lives in the default table, which is not replicated.

use std::time::Duration;

use axum::body::Body;
use axum::http::Request;
use serde::{Deserialize, Serialize};
use tierstone::Db;
use tokio::time::{sleep, timeout};

use crate::failure::Fatal;
use crate::state::Member;
use crate::wire::{self, Client};

const KEY: &str = "kvnode.identity";
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Deserialize, Serialize)]
pub struct Identity {
    pub cluster: String,
    pub member: Member,
    pub standing: Standing,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
pub enum Standing {
    Founder,
    Joining,
    /// It never asks to join again, so that a restart does not undo its removal.
    Joined,
}

impl Identity {
    /// Resumes the directory's identity, or gives it one: in the cluster at `join`, or in a new one.
    pub async fn establish(
        db: &Db,
        client: &Client,
        address: String,
        join: Option<&str>,
    ) -> Result<Self, Fatal> {
        if let Some(stored) = db.get(KEY)? {
            let identity: Self = serde_json::from_slice(&stored)?;
            identity.check(client, &address, join).await?;
            return Ok(identity);
        }
        let (cluster, standing) = match join {
            Some(seed) => (await_cluster(client, seed).await?, Standing::Joining),
            None => (random()?, Standing::Founder),
        };
        let identity = Self { cluster, member: Member { address, token: random()? }, standing };
        identity.save(db)?;
        Ok(identity)
    }

    pub fn save(&self, db: &Db) -> Result<(), Fatal> {
        db.put(KEY, serde_json::to_vec(self)?)?;
        Ok(db.sync()?)
    }

    async fn check(&self, client: &Client, address: &str, join: Option<&str>) -> Result<(), Fatal> {
        let (own, known) = (&self.cluster, &self.member.address);
        if known != address {
            return Err(format!(
                "the cluster knows this node as {known}, not as {address}; to move it, remove it and join with an empty directory"
            ).into());
        }
        // A member resumes even if the node that it once joined through is gone.
        if let Some(seed) = join
            && let Ok(Ok(other)) = ask_for_cluster(client, seed).await
            && other != *own
        {
            return Err(format!(
                "this directory belongs to cluster {own}, and {seed} to another cluster, {other}; leave out --join to resume, or use an empty directory"
            ).into());
        }
        Ok(())
    }
}

fn random() -> Result<String, Fatal> {
    Ok(format!("{:016x}", getrandom::u64().map_err(|error| error.to_string())?))
}

async fn await_cluster(client: &Client, seed: &str) -> Result<String, Fatal> {
    let mut reported = None;
    loop {
        match ask_for_cluster(client, seed).await {
            Ok(answer) => return Ok(answer.map_err(|why| format!("cannot join {seed}: {why}"))?),
            Err(why) if reported.as_ref() == Some(&why) => {}
            Err(why) => tracing::info!("waiting for {seed}: {}", reported.insert(why)),
        }
        sleep(PATIENCE / 10).await;
    }
}

/// The outer error may pass with time, and the inner one will not.
async fn ask_for_cluster(client: &Client, seed: &str) -> Result<Result<String, String>, String> {
    #[derive(Deserialize)]
    struct Status {
        cluster: String,
    }
    let request = client.send(Request::get(format!("http://{seed}/status")), Body::empty());
    let response = timeout(PATIENCE, request).await.or(Err("it does not answer"))??;
    match serde_json::from_slice::<Status>(response.body()) {
        Ok(status) => Ok(Ok(status.cluster)),
        Err(_) if response.status().is_server_error() => Err(wire::reason(&response)),
        Err(_) if response.status().is_success() => Ok(Err("it is not a kvnode".into())),
        Err(_) => Ok(Err(wire::reason(&response))),
    }
}
