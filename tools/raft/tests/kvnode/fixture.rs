//! A node as a process, and an HTTP client plain enough to misbehave.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A node must come back on its port. On an address of its own, no other test takes that meanwhile.
fn unused_address() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    let [.., high, low] = std::process::id().to_be_bytes();
    format!("127.{}.{low}.{}:0", 1 + high % 250, NEXT.fetch_add(1, Relaxed))
}

/// Dropping it kills it.
pub struct Node {
    pub id: u64,
    pub address: String,
    pub flags: Vec<String>,
    pub home: TempDir,
    process: Option<Child>,
}

impl Node {
    /// One that has yet to start.
    pub fn new(id: u64, flags: &[&str]) -> Self {
        let flags = flags.iter().map(ToString::to_string).collect();
        Self {
            id,
            address: unused_address(),
            flags,
            home: tempfile::tempdir().unwrap(),
            process: None,
        }
    }

    pub fn start(id: u64, flags: &[&str]) -> Self {
        let mut node = Self::new(id, flags);
        node.resume();
        node
    }

    /// Starts a node, and waits until it is a voter in this one's cluster.
    pub fn add(&self, id: u64, flags: &[&str]) -> Self {
        let node = Self::start(id, &[&["--join", &self.address], flags].concat());
        node.await_log("has joined");
        node
    }

    pub fn spawn(&mut self) {
        self.kill();
        let mut command = Command::new(env!("CARGO_BIN_EXE_kvnode"));
        command.args(["--id", &self.id.to_string(), "--dir", "db", "--listen", &self.address]);
        command.stderr(File::create(self.home.path().join("log")).unwrap());
        self.process = Some(command.args(&self.flags).current_dir(&self.home).spawn().unwrap());
    }

    pub fn resume(&mut self) {
        self.spawn();
        self.address = self.await_log("listens on ");
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn signal(&self, signal: &str) {
        let kill = format!("kill -{signal} {}", self.process.as_ref().unwrap().id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn await_exit(&mut self) -> ExitStatus {
        eventually("the node to end", || self.process.as_mut().unwrap().try_wait().unwrap())
    }

    #[track_caller]
    pub fn assert_refuses_to_run(&mut self, words: &str) {
        self.spawn();
        assert!(!self.await_exit().success());
        assert!(self.log().contains(words), "{:?} does not say {words:?}", self.log());
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    /// The rest of the line that has these words.
    pub fn await_log(&self, words: &str) -> String {
        eventually(words, || Some(self.log().split_once(words)?.1.split_once('\n')?.0.into()))
    }

    /// One request, with nothing followed or repeated.
    pub fn send(&self, line: &str, body: &str) -> Reply {
        send(&self.address, line, "", body).unwrap()
    }

    /// A request that may be repeated: it follows redirects, and sits out elections.
    pub fn ask(&self, line: &str, body: &str) -> Reply {
        eventually(line, || {
            let mut reply = send(&self.address, line, "", body).ok()?;
            if let Some(location) = reply.header("location") {
                let (leader, path) =
                    location.strip_prefix("http://").unwrap().split_once('/').unwrap();
                reply =
                    send(leader, &format!("{} /{path}", line.split_once(' ').unwrap().0), "", body)
                        .ok()?;
            }
            Some(reply).filter(|reply| ![307, 503, 504].contains(&reply.status))
        })
    }

    pub fn put(&self, key: &str, value: &str) {
        assert_eq!(self.ask(&format!("PUT /kv/{key}"), value).status, 204);
    }

    pub fn get(&self, key: &str) -> Option<String> {
        let reply = self.ask(&format!("GET /kv/{key}"), "");
        assert!([200, 404].contains(&reply.status), "{reply:?}");
        (reply.status == 200).then_some(reply.body)
    }

    pub fn status(&self) -> Value {
        self.ask("GET /status", "").json()
    }

    pub fn await_voters(&self, ids: &[u64]) {
        eventually("the members", || {
            let status = self.status();
            let members = status["members"].as_array().unwrap().iter();
            let voters =
                members.map(|member| member["id"].as_u64().filter(|_| member["voter"] == true));
            voters.eq(ids.iter().copied().map(Some)).then_some(())
        });
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        println!("node {}:\n{}", self.id, self.log());
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Reply {
    pub fn read(mut stream: impl Read) -> std::io::Result<Self> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            let mut byte = [0];
            stream.read_exact(&mut byte)?;
            head.push(byte[0].into());
        }
        let mut reply = Self { status: head[9..12].parse().unwrap(), head, body: String::new() };
        let mut body =
            vec![0; reply.header("content-length").map_or(0, |len| len.parse().unwrap())];
        stream.read_exact(&mut body)?;
        reply.body = String::from_utf8(body).unwrap();
        Ok(reply)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn assert_is(&self, status: u16, words: &str) {
        assert!(self.status == status && self.body.contains(words), "{self:?}");
    }
}

/// Connects, and sends these bytes.
pub fn connect(address: &str, bytes: &str) -> std::io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(bytes.as_bytes())?;
    Ok(stream)
}

/// `line` is a method and a path, and each of the `headers` ends its line.
pub fn send(address: &str, line: &str, headers: &str, body: &str) -> std::io::Result<Reply> {
    let request = format!(
        "{line} HTTP/1.1\r\nHost: {address}\r\n{headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    Reply::read(connect(address, &request)?)
}
