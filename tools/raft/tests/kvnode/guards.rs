//! Who is let in, and how much they may take.

use std::io::Read;

use crate::fixture::{Node, Reply, connect, eventually, send};

const SECRET: &str = "0123456789abcdef";

fn with_secret(id: u64, secret: &str, flags: &[&str]) -> Node {
    let node = Node::new(id, &[&["--secret-file", "secret"], flags].concat());
    std::fs::write(node.home.path().join("secret"), secret).unwrap();
    node
}

#[test]
fn only_loopback_goes_without_a_secret() {
    let mut node = Node::new(1, &[]);
    node.address = "0.0.0.0:0".into();
    node.assert_refuses_to_run("0.0.0.0:0 is not a loopback address, so it needs --secret-file");
    assert!(!node.home.path().join("db").exists());
    Node::new(1, &["--advertise", "0.0.0.0:1"]).assert_refuses_to_run("needs --secret-file");

    let mut node = with_secret(1, SECRET, &[]);
    node.address = "0.0.0.0:0".into();
    node.assert_refuses_to_run("add --advertise");
    with_secret(1, "short", &[]).assert_refuses_to_run("at least 16");
    Node::new(1, &["--secret-file", "missing"]).assert_refuses_to_run("--secret-file missing");
    Node::new(1, &["--join", "no-port"]).assert_refuses_to_run("a host and a port");
}

#[test]
fn without_a_secret_a_request_for_another_hosts_name_is_refused() {
    let node = Node::start(1, &[]);
    for (host, status) in [("shop.invalid", 403), ("localhost:1", 200), ("[::1]:1", 200)] {
        let request = format!("GET /status HTTP/1.1\r\nHost: {host}\r\n\r\n");
        assert_eq!(Reply::read(connect(&node.address, &request).unwrap()).unwrap().status, status);
    }
}

#[test]
fn clients_and_nodes_must_present_the_secret() {
    let mut first = with_secret(1, &format!("{SECRET}\r\n"), &[]);
    first.resume();
    let bearer = |secret: &str| format!("Authorization: Bearer {secret}\r\n");
    for line in ["GET /status", "GET /kv/k", "DELETE /nodes/1", "POST /raft/vote", "GET /other"] {
        for header in [String::new(), bearer(&SECRET[1..]), bearer(&SECRET.replace('f', "g"))] {
            send(&first.address, line, &header, "").unwrap().assert_is(401, "secret");
        }
    }
    let join = ["--join", &first.address];
    Node::new(2, &join).assert_refuses_to_run("the secret is missing or wrong");
    with_secret(2, "another-long-secret", &join)
        .assert_refuses_to_run("the secret is missing or wrong");

    let mut second = with_secret(2, SECRET, &join);
    second.resume();
    second.await_log("has joined");
    eventually("a write", || {
        let put =
            |node: &Node| send(&node.address, "PUT /kv/k", &bearer(SECRET), "v").unwrap().status;
        (put(&first) == 204 || put(&second) == 204).then_some(())
    });
}

#[test]
fn a_body_over_the_limit_is_refused_whether_or_not_it_says_so() {
    let node = Node::start(1, &[]);
    let over = (1 << 20) + 1;
    let chunked = format!("Transfer-Encoding: chunked\r\n\r\n{over:x}\r\n{}", "v".repeat(over));
    for rest in [format!("Content-Length: {over}\r\n\r\n"), chunked] {
        let stream = connect(&node.address, &format!("PUT /kv/k HTTP/1.1\r\n{rest}")).unwrap();
        Reply::read(stream).unwrap().assert_is(413, "1048576 bytes");
    }
    assert_eq!(node.get("k"), None);
}

#[test]
fn clients_over_the_limit_are_refused_and_leave_room_for_nodes() {
    let node = Node::start(1, &["--max-connections", "2"]);
    // Bodies that never come keep the connections busy.
    let waiting = "PUT /kv/k HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n";
    let held = [(); 2].map(|()| connect(&node.address, waiting).unwrap());
    held.iter().for_each(|stream| assert_eq!(Reply::read(stream).unwrap().status, 100));
    node.send("GET /status", "").assert_is(503, "too many clients");
    node.send("POST /raft/vote", "").assert_is(403, "another cluster");
    drop(held);
    assert_eq!(node.get("k"), None);
}

#[test]
fn a_connection_that_falls_silent_is_closed() {
    let node = Node::start(1, &[]);
    let requests = ["", "GET /status HTTP/1.1\r\n", "GET /status HTTP/1.1\r\n\r\n"];
    for mut stream in requests.map(|request| connect(&node.address, request).unwrap()) {
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
}

#[test]
fn a_node_of_another_cluster_is_refused() {
    let (ours, mut theirs) = (Node::start(1, &[]), Node::start(2, &[]));
    theirs.put("k", "theirs");
    let header = format!("kvnode-cluster: {}\r\n", theirs.status()["cluster"].as_str().unwrap());
    for path in ["append", "vote", "snapshot", "join"] {
        let reply = send(&ours.address, &format!("POST /raft/{path}"), &header, "").unwrap();
        reply.assert_is(403, "another cluster");
    }
    theirs.flags = vec!["--join".into(), ours.address.clone()];
    theirs.assert_refuses_to_run("another cluster");
    ours.await_voters(&[1]);

    theirs.flags.clear();
    theirs.resume();
    assert_eq!(theirs.get("k").unwrap(), "theirs");
}

#[test]
fn a_directory_resumes_only_under_its_own_number_and_address() {
    let mut node = Node::start(1, &[]);
    node.id = 2;
    node.assert_refuses_to_run("belongs to node 1");
    (node.id, node.flags) = (1, vec!["--advertise".into(), "localhost:1".into()]);
    node.assert_refuses_to_run(&format!("knows this node as {}", node.address));
}
