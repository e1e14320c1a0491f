//! Connections, and who may use them. Clients can fill their own limit, but not the room that is
//! kept beyond it for other nodes.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::http::header::{AUTHORIZATION, CONNECTION, HOST, LOCATION, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use subtle::ConstantTimeEq;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinHandle;

use crate::args::is_loopback;
use crate::failure::{Failure, Leader};
use crate::{inbound, wire};

const ROOM_FOR_NODES: usize = 64;
/// It bounds a request's head, and holds the longest URL.
const BUFFER_BYTES: usize = 128 << 10;

struct Server {
    routes: TowerToHyperService<Router>,
    secret: Option<String>,
    clients: Arc<Semaphore>,
}

/// What is known of one connection.
#[derive(Default)]
struct Seat {
    has_spoken: Arc<AtomicBool>,
    /// It counts as a client's from its first request that is not a node's.
    client: OnceLock<OwnedSemaphorePermit>,
}

pub async fn serve(
    listener: TcpListener,
    routes: Router,
    secret: Option<String>,
    clients: u32,
) -> Infallible {
    let connections = Arc::new(Semaphore::new(clients as usize + ROOM_FOR_NODES));
    let clients = Arc::new(Semaphore::new(clients as usize));
    let server = Arc::new(Server { routes: TowerToHyperService::new(routes), secret, clients });
    let mut silent = VecDeque::<(JoinHandle<()>, Arc<AtomicBool>)>::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                // Those that have yet to send a request must not keep the nodes out.
                silent
                    .retain(|(task, has_spoken)| !task.is_finished() && !has_spoken.load(Relaxed));
                if let Some((oldest, _)) =
                    silent.pop_front_if(|_| connections.available_permits() == 0)
                {
                    oldest.abort();
                }
                let permit = connections.clone().acquire_owned().await;
                let (server, seat) = (server.clone(), Seat::default());
                let has_spoken = seat.has_spoken.clone();
                let task = tokio::spawn(async move {
                    if let Err(error) = server.converse(stream, &seat).await {
                        tracing::debug!("a connection has failed: {error}");
                    }
                    drop(permit);
                });
                silent.push_back((task, has_spoken));
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

impl Server {
    async fn converse(&self, stream: TcpStream, seat: &Seat) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        // Ends a connection whose other side has stopped reading.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(wire::STALL))?;
        let service =
            service_fn(
                |request| async move { Ok::<_, Infallible>(self.answer(request, seat).await) },
            );
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(wire::IDLE).max_buf_size(BUFFER_BYTES);
        http.serve_connection(TokioIo::new(stream), service).await.map_err(std::io::Error::other)
    }

    async fn answer(&self, request: Request<Incoming>, seat: &Seat) -> Response {
        if let Err(failure) = self.admit(&request, seat) {
            let mut response = ([(CONNECTION, "close")], failure).into_response();
            if response.status() == StatusCode::UNAUTHORIZED {
                response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            return response;
        }
        let path = request.uri().path_and_query().cloned();
        let Ok(mut response) = self.routes.call(request).await;
        if let Some((Leader(leader), path)) = response.extensions_mut().remove().zip(path)
            && let Ok(location) = format!("http://{leader}{path}").try_into()
        {
            response.headers_mut().insert(LOCATION, location);
        }
        response
    }

    fn admit(&self, request: &Request<Incoming>, seat: &Seat) -> Result<(), Failure> {
        let header =
            |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        if let Some(secret) = &self.secret {
            let (scheme, given) =
                header(AUTHORIZATION).and_then(|text| text.split_once(' ')).unwrap_or_default();
            if !scheme.eq_ignore_ascii_case("bearer")
                || !bool::from(given.as_bytes().ct_eq(secret.as_bytes()))
            {
                let reason =
                    "the secret is missing or wrong: send it as `Authorization: Bearer SECRET`";
                return Err(Failure::refused(StatusCode::UNAUTHORIZED, reason));
            }
        } else if !header(HOST).is_none_or(is_loopback) {
            // A web page can have its own name resolve to this machine.
            let reason = "without a secret, this node answers only to loopback addresses";
            return Err(Failure::refused(StatusCode::FORBIDDEN, reason));
        }
        seat.has_spoken.store(true, Relaxed);
        if seat.client.get().is_none() && !request.uri().path().starts_with(inbound::PREFIX) {
            let permit = self.clients.clone().try_acquire_owned();
            drop(
                seat.client
                    .set(permit.or(Err(Failure::Unavailable("too many clients are connected")))?),
            );
        }
        Ok(())
    }
}
