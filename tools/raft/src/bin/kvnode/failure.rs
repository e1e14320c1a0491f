//! Why a request was not served, and why the node cannot go on.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

/// It ends the process.
pub type Fatal = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone, Debug)]
pub enum Failure {
    /// Nothing was done, because the leader is at this address.
    Elsewhere(String),
    /// Nothing was done, and a later try may succeed.
    Unavailable(&'static str),
    /// The change was proposed, and may yet take effect.
    Uncertain,
    Refused(StatusCode, String),
}

/// Marks a redirect. The server, which knows the request's path, adds the `Location`.
#[derive(Clone)]
pub struct Leader(pub String);

impl Failure {
    pub fn refused(status: StatusCode, reason: impl ToString) -> Self {
        Self::Refused(status, reason.to_string())
    }

    pub fn bad_request(reason: impl ToString) -> Self {
        Self::refused(StatusCode::BAD_REQUEST, reason)
    }

    pub fn conflict(reason: impl ToString) -> Self {
        Self::refused(StatusCode::CONFLICT, reason)
    }

    pub fn internal(reason: impl ToString) -> Self {
        Self::refused(StatusCode::INTERNAL_SERVER_ERROR, reason)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let (status, reason) = match &self {
            Self::Elsewhere(leader) => {
                (StatusCode::TEMPORARY_REDIRECT, &*format!("the leader is at {leader}"))
            }
            Self::Unavailable(reason) => (StatusCode::SERVICE_UNAVAILABLE, *reason),
            Self::Uncertain => (
                StatusCode::GATEWAY_TIMEOUT,
                "a majority has not confirmed the change, which may still take effect",
            ),
            Self::Refused(status, reason) => (*status, reason.as_str()),
        };
        let mut response = (status, format!("{reason}\n")).into_response();
        if let Self::Elsewhere(leader) = self {
            response.extensions_mut().insert(Leader(leader));
        }
        response
    }
}
