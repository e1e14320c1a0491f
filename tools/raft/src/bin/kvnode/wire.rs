//! HTTP between nodes, and reading any body within limits of size and time.

use std::error::Error;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderValue, Request, Response, StatusCode, request};
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::failure::{Failure, Fatal};

/// The sender's number.
pub const FROM: &str = "kvnode-from";
/// The sender's cluster.
pub const CLUSTER: &str = "kvnode-cluster";
/// The token of the member that the message is for.
pub const TO: &str = "kvnode-to";
/// The vote of the leader that sends a snapshot.
pub const VOTE: &str = "kvnode-vote";

/// Above the largest message of replication, which is one entry: a full batch and one more value.
const MESSAGE_BYTES: usize = 4 << 20;
/// How long a connection may stay silent before a request's head is complete.
pub const IDLE: Duration = Duration::from_secs(10);
/// How long a body may take, or a snapshot make no progress.
pub const STALL: Duration = Duration::from_secs(30);

pub async fn read_body(body: Body, limit: usize) -> Result<Bytes, Failure> {
    let too_large = || {
        Failure::refused(StatusCode::PAYLOAD_TOO_LARGE, format!("a body may have {limit} bytes"))
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    match timeout(STALL, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Failure::bad_request(error)),
        Err(_) => Err(Failure::refused(StatusCode::REQUEST_TIMEOUT, "the body is too slow")),
    }
}

pub async fn read_message<T: DeserializeOwned>(body: Body) -> Result<T, Failure> {
    rmp_serde::from_slice(&read_body(body, MESSAGE_BYTES).await?).map_err(Failure::bad_request)
}

pub fn message(value: &impl Serialize) -> Body {
    rmp_serde::to_vec(value).expect("every message has a MessagePack form").into()
}

/// The reason that a response gives for its status.
pub fn reason(response: &Response<Bytes>) -> String {
    format!("{} ({})", String::from_utf8_lossy(response.body()).trim(), response.status())
}

/// This node's connections to the others.
#[derive(Clone)]
pub struct Client {
    http: legacy::Client<HttpConnector, Body>,
    id: u64,
    authorization: Option<HeaderValue>,
}

impl Client {
    pub fn new(id: u64, secret: Option<&str>) -> Result<Self, Fatal> {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(IDLE));
        let http = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE / 2)
            .build(connector);
        let authorization =
            secret.map(|secret| format!("Bearer {secret}").try_into()).transpose()?;
        Ok(Self { http, id, authorization })
    }

    pub fn post(address: &str, path: &str, cluster: &str) -> request::Builder {
        Request::post(format!("http://{address}{path}")).header(CLUSTER, cluster)
    }

    /// The caller bounds the time.
    pub async fn send(
        &self,
        mut request: request::Builder,
        body: Body,
    ) -> Result<Response<Bytes>, String> {
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let exchange = async {
            let response = self.http.request(request.header(FROM, self.id).body(body)?).await?;
            let (head, body) = response.into_parts();
            let body = Limited::new(body, MESSAGE_BYTES).collect().await?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        exchange.await.map_err(|error: Fatal| {
            // The outer errors say only at which step it failed.
            let causes =
                std::iter::successors(Some(&*error as &dyn Error), |&error| error.source());
            causes.last().map(ToString::to_string).unwrap_or_default()
        })
    }
}
