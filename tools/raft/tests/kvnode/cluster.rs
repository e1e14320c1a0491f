//! Several nodes.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use crate::fixture::{Node, eventually};

fn three(flags: &[&str]) -> [Node; 3] {
    let first = Node::start(1, flags);
    let second = first.add(2, flags);
    let third = second.add(3, flags);
    [first, second, third]
}

/// The position of the node that leads.
fn leader(nodes: &[Node]) -> usize {
    eventually("a leader", || {
        nodes.iter().position(|node| node.send("GET /kv?limit=1", "").status == 200)
    })
}

fn await_own_copy(node: &Node, key: &str, value: &str) {
    eventually("a copy", || {
        (node.send(&format!("GET /kv/{key}?stale"), "").body == value).then_some(())
    });
}

#[test]
fn any_node_takes_any_request_and_all_resume_with_their_commands() {
    let mut nodes = three(&[]);
    for node in &nodes {
        node.put(&format!("from%20{}", node.id), "v");
        assert_eq!(node.ask("PUT /kv/from%201?if=other", "").status, 412);
    }
    nodes.iter_mut().for_each(Node::kill);
    // The first node stays down, though the second was told to join it.
    nodes[1..].iter_mut().for_each(Node::resume);
    for node in &nodes[1..] {
        node.await_voters(&[1, 2, 3]);
        assert_eq!(node.ask("GET /kv?prefix=from", "").json()["rows"].as_array().unwrap().len(), 3);
    }
    nodes[2].put("later", "v");
    nodes[0].resume();
    await_own_copy(&nodes[0], "later", "v");
}

#[test]
fn without_a_majority_a_leader_neither_reads_nor_confirms_nor_removes() {
    let mut nodes = three(&[]);
    nodes[0].put("k", "old");
    let leading = leader(&nodes);
    nodes.swap(0, leading);
    nodes[1..].iter_mut().for_each(Node::kill);
    let lone = &nodes[0];
    std::thread::scope(|scope| {
        // It may have been deposed just before, and then it does not even try.
        scope.spawn(|| assert!([307, 503, 504].contains(&lone.send("PUT /kv/k", "new").status)));
        assert!([307, 503].contains(&lone.send("GET /kv/k", "").status));
    });
    assert!([307, 503].contains(&lone.send(&format!("DELETE /nodes/{}", nodes[1].id), "").status));
    lone.await_voters(&[1, 2, 3]);
    assert_eq!(lone.send("GET /kv/k?stale", "").body, "old");
}

#[test]
fn nodes_are_removed_down_to_one_even_when_they_lead() {
    let mut nodes = Vec::from(three(&[]));
    nodes[0].put("k", "v");
    while nodes.len() > 1 {
        let mut removed = nodes.remove(leader(&nodes));
        // 404 follows a try that succeeded but could not say so.
        assert!(
            [204, 404].contains(&nodes[0].ask(&format!("DELETE /nodes/{}", removed.id), "").status)
        );
        removed.resume();
        assert_eq!(nodes[0].get("k").unwrap(), "v");
        nodes[0].await_voters(&Vec::from_iter(nodes.iter().map(|node| node.id)));
    }
    nodes[0].put("k", "alone");
}

#[test]
fn a_node_that_has_lost_its_directory_must_be_removed_before_it_returns() {
    let [first, _second, mut third] = three(&[]);
    first.put("k", "v");
    third.kill();
    std::fs::remove_dir_all(third.home.path().join("db")).unwrap();
    third.assert_refuses_to_run("first send DELETE /nodes/3");

    assert!([204, 404].contains(&first.ask("DELETE /nodes/3", "").status));
    third.resume();
    first.await_voters(&[1, 2, 3]);
    await_own_copy(&third, "k", "v");
}

#[test]
fn a_node_that_has_missed_more_than_the_log_keeps_gets_a_snapshot() {
    let [first, second, mut third] = three(&["--keep-log", "4"]);
    first.put("deleted", "v");
    await_own_copy(&third, "deleted", "v");
    third.kill();
    assert_eq!(first.ask("DELETE /kv/deleted", "").status, 204);
    let missed =
        [&first, &second].map(|node| node.status()["last"].as_u64()).into_iter().max().unwrap();
    eventually("a purge", || {
        first.put("k", &"v".repeat(300_000));
        [&first, &second].iter().all(|node| node.status()["purged"].as_u64() > missed).then_some(())
    });
    first.put("last", "v");

    third.resume();
    await_own_copy(&third, "last", "v");
    third.await_log("received a snapshot");
    assert_eq!(third.send("GET /kv/deleted?stale", "").status, 404);
    assert_eq!(third.send("GET /kv/k?stale", "").body.len(), 300_000);
}

/// Carries each connection to `target`, at no more than 2 MB a second.
fn relay_slowly(listener: TcpListener, target: String) {
    fn copy(mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = [0; 20_000];
        while let Ok(len @ 1..) = from.read(&mut buffer)
            && to.write_all(&buffer[..len]).is_ok()
        {
            std::thread::sleep(Duration::from_micros(len as u64 / 2));
        }
        drop((from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both)));
    }
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&target) else { return };
            let back = (far.try_clone().unwrap(), near.try_clone().unwrap());
            std::thread::spawn(move || copy(back.0, back.1));
            std::thread::spawn(move || copy(near, far));
        }
    });
}

#[test]
fn over_a_slow_link_a_node_catches_up_while_writes_go_on_and_gets_large_values() {
    let first = Node::start(1, &["--keep-log", "10"]);
    let large = "v".repeat(1 << 20);
    (0..4).for_each(|key| first.put(&key.to_string(), &large));
    eventually("a purge", || {
        first.put("k", "v");
        (first.status()["purged"].as_u64() > Some(10)).then_some(())
    });

    // The snapshot takes two seconds, in which far more than ten entries are written.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let advertised = listener.local_addr().unwrap().to_string();
    let second = Node::start(2, &["--join", &first.address, "--advertise", &advertised]);
    relay_slowly(listener, second.address.clone());
    eventually("the join", || {
        first.put("k", "v");
        second.log().contains("has joined").then_some(())
    });
    second.await_log("received a snapshot");

    // It takes five heartbeats to arrive.
    first.put("large", &large);
    await_own_copy(&second, "large", &large);
}

#[test]
fn over_a_slow_link_a_node_catches_up_from_a_log_of_large_entries() {
    let first = Node::start(1, &[]);
    let large = "v".repeat(400 << 10);
    (0..20).for_each(|key| first.put(&key.to_string(), &large));

    // The leader first tries entries from the middle of its log, which outlast a heartbeat.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let advertised = listener.local_addr().unwrap().to_string();
    let second = Node::start(2, &["--join", &first.address, "--advertise", &advertised]);
    relay_slowly(listener, second.address.clone());
    await_own_copy(&second, "19", &large);
}

#[test]
fn connections_that_say_nothing_make_way_for_those_that_do() {
    let node = Node::start(1, &["--max-connections", "2"]);
    let mut silent = Vec::from_iter((0..100).map(|_| TcpStream::connect(&node.address).unwrap()));
    node.put("k", "v");
    // Had the request waited for them to time out, the last would have been closed too.
    let last = silent.last_mut().unwrap();
    last.set_nonblocking(true).unwrap();
    assert_eq!(last.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}
