//! `kvnode`, a small replicated key-value server on `tierstone-raft`.

// Each line uses only those below it.
//
//   server.rs      connections, their limits, and who may use them
//   api.rs         the requests of clients
//   inbound.rs     the requests of other nodes
//   members.rs     joining and removing
//   node.rs        one member: its writes, its linearizable reads and the length of its log
//   leadership.rs  whether a request belongs here
//   peers.rs       openraft's network
//   identity.rs    which cluster this directory belongs to
//   wire.rs        HTTP between nodes, and bodies within limits
//   state.rs       the commands, and what they do to the table
//   args, batcher, query, failure

mod api;
mod args;
mod batcher;
mod failure;
mod identity;
mod inbound;
mod leadership;
mod members;
mod node;
mod peers;
mod query;
mod server;
mod state;
mod wire;

use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::args::Args;
use self::failure::Fatal;
use self::identity::Identity;
use self::members::Members;
use self::node::Node;
use self::state::Types;

/// openraft reports every failed message, so `peers` reports only the changes instead.
const DEFAULT_LOG: &str = "warn,openraft=off,kvnode=info";

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run(Args::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

async fn run(args: Args) -> Result<(), Fatal> {
    let filter = std::env::var("KVNODE_LOG").unwrap_or(DEFAULT_LOG.into());
    let filter: Targets = filter.parse().map_err(|error| format!("KVNODE_LOG: {error}"))?;
    let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    tracing_subscriber::registry().with(log).with(filter).init();

    let secret = args.secret()?;
    let listener = TcpListener::bind(args.listen).await;
    let listener =
        listener.map_err(|error| format!("cannot listen on {}: {error}", args.listen))?;
    let bound = listener.local_addr()?;
    let address = args.advertise.clone().unwrap_or(bound.to_string());

    let db = args.options().open(&args.dir)?;
    let store = tierstone_raft::open::<Types>(&db, args.id, state::apply).await?;
    let client = wire::Client::new(args.id, secret.as_deref())?;
    let identity = Identity::establish(&db, &client, address, args.join.as_deref()).await?;
    let node = Arc::new(Node::start(&args, db.clone(), store, identity, client.clone()).await?);
    let members = Arc::new(Members::new(node.clone()));
    let routes = api::routes(&node, &members).merge(inbound::routes(&node, &members));

    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tracing::info!("node {} listens on {bound}", args.id);
    let result = tokio::select! {
        never = server::serve(listener, routes, secret, args.max_connections) => match never {},
        never = node.trim_log() => match never {},
        never = members.finish_changes() => match never {},
        Err(refusal) = members.join(&client, args.join.as_deref()) => Err(refusal),
        fault = node.stopped() => Err(fault),
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    };
    let stopped = node.raft.shutdown().await;
    let closed = db.close();
    result?;
    stopped?;
    Ok(closed?)
}
