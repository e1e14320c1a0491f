//! The command line, and the rule that only loopback goes without a secret.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use axum::http::uri::Authority;
use clap::{Parser, value_parser};
use tierstone::{Admission, Medium, Options, Tier};
use tierstone_units::parse_size;

use crate::failure::Fatal;

const SHORTEST_SECRET: usize = 16;

/// A replicated key-value server. It has no TLS, and does not shard.
#[derive(Parser)]
#[command(name = "kvnode", version)]
pub struct Args {
    /// This node's number, which no other member may have
    #[arg(long, value_name = "N")]
    pub id: u64,
    /// This node's database, which is created if need be
    #[arg(long)]
    pub dir: PathBuf,
    /// Where to listen, for clients and for other nodes
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7000")]
    pub listen: SocketAddr,
    /// Where others reach this node, if not at --listen
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port)]
    pub advertise: Option<String>,
    /// Any member of the cluster to join. Without it, a new directory starts a new cluster
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port)]
    pub join: Option<String>,
    /// A file with the secret that clients and other nodes must present
    #[arg(long, value_name = "PATH")]
    secret_file: Option<PathBuf>,
    /// How many clients may be connected
    #[arg(long, value_name = "N", default_value_t = 512, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub max_connections: u32,
    /// The leader's pulse, well above a round trip. A silent leader is replaced after 15 to 20 of them
    #[arg(long, value_name = "MS", default_value_t = 100, value_parser = value_parser!(u64).range(10..=10_000))]
    pub heartbeat_ms: u64,
    /// How many applied log entries to keep. A node that has missed more gets a snapshot
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u64).range(1..=1 << 40))]
    pub keep_log: u64,

    /// The engine's cache [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Engine")]
    cache_size: Option<u64>,
    /// Bypass the operating system's cache
    #[arg(long, help_heading = "Engine")]
    direct_io: bool,
    /// The file or device of a second cache
    #[arg(long, value_name = "PATH", requires = "tier_size", help_heading = "Engine")]
    tier: Option<PathBuf>,
    /// Its size
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "tier", help_heading = "Engine")]
    tier_size: Option<u64>,
    /// Which blocks it takes [default: adaptive]
    #[arg(long, value_name = "POLICY", requires = "tier", help_heading = "Engine")]
    admission: Option<Admission>,
    /// What it is on: optane, memory or ssd [default: detected]
    #[arg(long, requires = "tier", help_heading = "Engine")]
    medium: Option<Medium>,
}

impl Args {
    pub fn heartbeat(&self) -> Duration {
        Duration::from_millis(self.heartbeat_ms)
    }

    pub fn options(&self) -> Options {
        let mut options = Options::new().direct_io(self.direct_io);
        if let Some(size) = self.cache_size {
            options = options.cache_size(size);
        }
        if let Some((path, size)) = self.tier.as_ref().zip(self.tier_size) {
            let tier = Tier::new(path, size).admission(self.admission.unwrap_or_default());
            options = options.tier(self.medium.into_iter().fold(tier, Tier::medium));
        }
        options
    }

    /// Reads the secret, or checks that the addresses need none.
    pub fn secret(&self) -> Result<Option<String>, Fatal> {
        let secret = match &self.secret_file {
            Some(path) => Some(
                std::fs::read_to_string(path)
                    .map_err(|error| error.to_string())
                    .and_then(|text| check_secret(text.trim()))
                    .map_err(|error| format!("--secret-file {}: {error}", path.display()))?,
            ),
            None => None,
        };
        let listen = Some(self.listen.to_string());
        let mut addresses = [&listen, &self.advertise, &self.join].into_iter().flatten();
        if let Some(address) = addresses.find(|address| secret.is_none() && !is_loopback(address)) {
            return Err(
                format!("{address} is not a loopback address, so it needs --secret-file").into()
            );
        }
        if self.listen.ip().is_unspecified() && self.advertise.is_none() {
            return Err(format!("others cannot connect to {}: add --advertise", self.listen).into());
        }
        Ok(secret)
    }
}

fn check_secret(secret: &str) -> Result<String, String> {
    if secret.len() < SHORTEST_SECRET || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!(
            "it must hold one word of at least {SHORTEST_SECRET} ASCII characters, as `openssl rand -hex 32` prints"
        ));
    }
    Ok(secret.into())
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    match text.parse::<Authority>() {
        Ok(address)
            if address.port().is_some() && !text.contains('@') && !address.host().is_empty() =>
        {
            Ok(text.into())
        }
        _ => Err("expected a host and a port, such as 127.0.0.1:7000"),
    }
}

/// Whether a host, with or without a port, can only be this machine.
pub fn is_loopback(address: &str) -> bool {
    address.parse::<Authority>().is_ok_and(|address| {
        let host = address.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}
