//! The requests of clients. Each is checked before it is proposed, because a command that could not
//! be applied would stop every node.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get};
use bytes::Bytes;
use openraft::LogIdOptionExt;
use serde_json::{Value, json};
use tierstone::MAX_KEY_LEN;

use crate::failure::Failure;
use crate::members::Members;
use crate::node::Node;
use crate::query::{Query, escape, unescape};
use crate::state::{self, Command, Condition};
use crate::wire::read_body;

const MAX_VALUE_LEN: usize = 1 << 20;
const USUAL_ROWS: usize = 1000;
const MOST_ROWS: usize = 10_000;

pub fn routes(node: &Arc<Node>, members: &Arc<Members>) -> Router {
    let paths = "the paths are /kv/KEY, /kv, /nodes/ID and /status";
    Router::new()
        .route("/kv/{*key}", get(get_key).put(put_key).delete(delete_key))
        .route("/kv", get(get_range))
        .route("/nodes/{id}", delete(remove_node).with_state(members.clone()))
        .route("/status", get(status))
        .method_not_allowed_fallback(async || {
            Failure::refused(StatusCode::METHOD_NOT_ALLOWED, "this path does not take that method")
        })
        .fallback(async move || Failure::bad_request(paths))
        .with_state(node.clone())
}

fn checked(key: Bytes) -> Result<Bytes, Failure> {
    if key.len() > MAX_KEY_LEN {
        return Err(Failure::bad_request(format!("a key may have {MAX_KEY_LEN} bytes")));
    }
    Ok(key)
}

fn key_of(uri: &Uri) -> Result<Bytes, Failure> {
    checked(unescape(uri.path().strip_prefix("/kv/").unwrap_or_default()))
}

fn json_response(value: &Value) -> Response {
    ([(CONTENT_TYPE, "application/json")], format!("{value:#}\n")).into_response()
}

async fn get_key(State(node): State<Arc<Node>>, uri: Uri) -> Result<Bytes, Failure> {
    let (key, stale) = (key_of(&uri)?, Query::parse(&uri, &["stale"])?.flag("stale")?);
    let value = node.read(stale, move |db| state::get(db, &key)).await?;
    value.ok_or_else(|| Failure::refused(StatusCode::NOT_FOUND, "no such key"))
}

async fn put_key(
    State(node): State<Arc<Node>>,
    uri: Uri,
    body: Body,
) -> Result<StatusCode, Failure> {
    write(&node, &uri, Some(read_body(body, MAX_VALUE_LEN).await?)).await
}

async fn delete_key(State(node): State<Arc<Node>>, uri: Uri) -> Result<StatusCode, Failure> {
    write(&node, &uri, None).await
}

async fn write(node: &Node, uri: &Uri, value: Option<Bytes>) -> Result<StatusCode, Failure> {
    let query = Query::parse(uri, &["if", "if-absent"])?;
    let condition = match (query.get("if"), query.flag("if-absent")?) {
        (Some(_), true) => return Err(Failure::bad_request("give only one of if and if-absent")),
        (Some(expected), false) => Some(Condition::Equals(expected)),
        (None, absent) => absent.then_some(Condition::Absent),
    };
    match node.write(Command { key: key_of(uri)?, value, condition }).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => {
            Err(Failure::refused(StatusCode::PRECONDITION_FAILED, "the condition does not hold"))
        }
    }
}

async fn get_range(State(node): State<Arc<Node>>, uri: Uri) -> Result<Response, Failure> {
    let query = Query::parse(&uri, &["from", "to", "prefix", "limit", "stale"])?;
    let bound = |name| query.get(name).map(checked).transpose();
    let (prefix, from) = (bound("prefix")?.unwrap_or_default(), bound("from")?.unwrap_or_default());
    let to = bound("to")?;
    let limit = query
        .get("limit")
        .map_or(Some(USUAL_ROWS), |text| str::from_utf8(&text).ok()?.parse().ok());
    let limit = limit.filter(|limit| (1..=MOST_ROWS).contains(limit));
    let limit = limit
        .ok_or_else(|| Failure::bad_request(format!("limit must be from 1 to {MOST_ROWS}")))?;
    let read = move |db: &_| {
        let page = state::scan(db, prefix, from, to, limit)?;
        let rows = page
            .rows
            .iter()
            .map(|(key, value)| json!({ "key": escape(key), "value": escape(value) }));
        Ok(json_response(
            &json!({ "rows": Vec::from_iter(rows), "next": page.next.as_deref().map(escape) }),
        ))
    };
    node.read(query.flag("stale")?, read).await
}

async fn remove_node(
    State(members): State<Arc<Members>>,
    Path(id): Path<u64>,
) -> Result<StatusCode, Failure> {
    // On a task of its own, which goes on if the client hangs up.
    let removed = tokio::spawn(async move { members.remove(id).await }).await;
    removed.map_err(Failure::internal)?.map(|()| StatusCode::NO_CONTENT)
}

async fn status(State(node): State<Arc<Node>>) -> Response {
    let metrics = node.metrics();
    let membership = metrics.membership_config.membership();
    let members = membership.nodes().map(|(id, member)| {
        let matched = metrics.replication.as_ref().and_then(|all| all.get(id)?.index());
        let voter = membership.voter_ids().any(|voter| voter == *id);
        json!({ "id": id, "address": member.address, "voter": voter, "matched": matched })
    });
    json_response(&json!({
        "id": node.id,
        "cluster": node.identity.cluster,
        "role": format!("{:?}", metrics.state).to_lowercase(),
        "term": metrics.current_term,
        "leader": metrics.current_leader,
        "last": metrics.last_log_index,
        "applied": metrics.last_applied.index(),
        "purged": metrics.purged.index(),
        "members": Vec::from_iter(members),
    }))
}
