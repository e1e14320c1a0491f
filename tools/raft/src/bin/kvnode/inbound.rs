//! The requests of other nodes. Raft sees only those from this cluster that are meant for this member.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use http_body_util::BodyExt;
use tokio::time::timeout;

use crate::failure::Failure;
use crate::members::Members;
use crate::node::Node;
use crate::wire::{self, STALL, message, read_message};

/// How every path here starts.
pub const PREFIX: &str = "/raft/";

pub fn routes(node: &Arc<Node>, members: &Arc<Members>) -> Router {
    Router::new()
        .route("/raft/append", post(append))
        .route("/raft/vote", post(vote))
        .route("/raft/snapshot", post(snapshot))
        .route("/raft/join", post(join).with_state((node.clone(), members.clone())))
        .with_state(node.clone())
}

fn require(headers: &HeaderMap, name: &str, value: &str, otherwise: &str) -> Result<(), Failure> {
    match headers.get(name) {
        Some(given) if given == value => Ok(()),
        _ => Err(Failure::refused(StatusCode::FORBIDDEN, otherwise)),
    }
}

fn check_cluster(node: &Node, headers: &HeaderMap) -> Result<(), Failure> {
    require(headers, wire::CLUSTER, &node.identity.cluster, "it belongs to another cluster")
}

fn check_member(node: &Node, headers: &HeaderMap) -> Result<(), Failure> {
    check_cluster(node, headers)?;
    require(
        headers,
        wire::TO,
        &node.identity.member.token,
        "it does not have that member's directory",
    )
}

async fn append(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Body, Failure> {
    check_member(&node, &headers)?;
    let response = node.raft.append_entries(read_message(body).await?).await;
    Ok(message(&response.map_err(Failure::internal)?))
}

async fn vote(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Body, Failure> {
    check_member(&node, &headers)?;
    let response = node.raft.vote(read_message(body).await?).await;
    Ok(message(&response.map_err(Failure::internal)?))
}

async fn snapshot(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    mut body: Body,
) -> Result<Body, Failure> {
    check_member(&node, &headers)?;
    let vote = headers.get(wire::VOTE).map_or(&[][..], |vote| vote.as_bytes());
    let vote = serde_json::from_slice(vote).map_err(Failure::bad_request)?;

    let mut data = node.raft.begin_receiving_snapshot().await.map_err(Failure::internal)?;
    while let Some(frame) = timeout(STALL, body.frame()).await.map_err(Failure::bad_request)? {
        if let Ok(bytes) = frame.map_err(Failure::bad_request)?.into_data() {
            data.write(bytes).await.map_err(Failure::internal)?;
        }
    }
    let snapshot = data.finish().await.map_err(Failure::internal)?;
    tracing::info!("received a snapshot up to entry {}", snapshot.meta.snapshot_id);
    let response = node.raft.install_full_snapshot(vote, snapshot).await;
    Ok(message(&response.map_err(Failure::internal)?))
}

async fn join(
    State((node, members)): State<(Arc<Node>, Arc<Members>)>,
    headers: HeaderMap,
    body: Body,
) -> Result<(), Failure> {
    check_cluster(&node, &headers)?;
    let (id, member) = read_message(body).await?;
    members.admit(id, member).await
}
