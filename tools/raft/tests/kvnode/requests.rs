//! What one node answers.

use serde_json::{Value, json};

use crate::fixture::Node;

#[test]
fn keys_are_put_read_and_deleted_and_survive_a_kill() {
    let mut node = Node::start(1, &[]);
    assert_eq!(node.get("apple"), None);
    let (longest_key, largest_value) = ("%FF".repeat(16 << 10), "v".repeat(1 << 20));
    let rows = [("apple", "red"), ("a/b%20c+%00", ""), (&longest_key, &largest_value)];
    rows.iter().for_each(|(key, value)| node.put(key, value));
    node.put("gone", "soon");
    assert_eq!(node.ask("DELETE /kv/gone", "").status, 204);

    node.resume();
    rows.iter().for_each(|(key, value)| assert!(node.get(key).as_deref() == Some(value)));
    assert_eq!(node.get("%61pple").unwrap(), "red");
    assert_eq!(node.get("gone"), None);
}

#[test]
fn a_conditional_write_happens_only_if_its_condition_holds() {
    let node = Node::start(1, &[]);
    for (line, body, status, after) in [
        ("PUT /kv/k?if=", "a", 412, None),
        ("PUT /kv/k?if-absent", "a b", 204, Some("a b")),
        ("PUT /kv/k?if-absent", "c", 412, Some("a b")),
        ("PUT /kv/k?if=a", "c", 412, Some("a b")),
        ("PUT /kv/k?if=a+b", "+", 204, Some("+")),
        ("PUT /kv/k?if=%2B", "", 204, Some("")),
        ("DELETE /kv/k?if=x", "", 412, Some("")),
        ("DELETE /kv/k?if=", "", 204, None),
    ] {
        assert_eq!(
            (node.ask(line, body).status, node.get("k").as_deref()),
            (status, after),
            "{line}"
        );
    }
}

#[test]
fn of_many_clients_that_race_for_a_key_one_wins() {
    let node = &Node::start(1, &[]);
    for key in 0..10 {
        let winners: Vec<_> = std::thread::scope(|scope| {
            let race =
                |n: u32| node.send(&format!("PUT /kv/{key}?if-absent"), &n.to_string()).status;
            let clients = Vec::from_iter((0..16).map(|n| scope.spawn(move || (n, race(n)))));
            clients
                .into_iter()
                .map(|client| client.join().unwrap())
                .filter(|result| result.1 != 412)
                .collect()
        });
        assert_eq!(winners, [(node.get(&key.to_string()).unwrap().parse().unwrap(), 204)]);
    }
}

#[test]
fn a_range_comes_in_order_and_in_pages() {
    let node = Node::start(1, &[]);
    assert_eq!(node.ask("GET /kv", "").json(), json!({ "rows": [], "next": null }));
    ["c", "b/2", "a", "b/%FF", "b/1"].iter().for_each(|key| node.put(key, "x y"));
    let page = |query: &str| {
        let page = node.ask(&format!("GET /kv?{query}"), "").json();
        json!([
            Value::from_iter(page["rows"].as_array().unwrap().iter().map(|row| row["key"].clone())),
            page["next"]
        ])
    };
    assert_eq!(page(""), json!([["a", "b/1", "b/2", "b/%FF", "c"], null]));
    assert_eq!(page("from=b/2&to=c"), json!([["b/2", "b/%FF"], null]));
    assert_eq!(page("from=c&to=a"), json!([[], null]));
    assert_eq!(page("prefix=b/&limit=2"), json!([["b/1", "b/2"], "b/%FF"]));
    assert_eq!(page("prefix=b/&limit=1&from=b/%FF"), json!([["b/%FF"], null]));
    assert_eq!(
        node.ask("GET /kv?to=b", "").json()["rows"],
        json!([{ "key": "a", "value": "x%20y" }])
    );

    ["x1", "x2", "x3"].iter().for_each(|key| node.put(key, &"v".repeat(600_000)));
    assert_eq!(page("prefix=x"), json!([["x1", "x2"], "x3"]));
}

#[test]
fn a_bad_request_is_told_why_and_changes_nothing() {
    let node = Node::start(1, &[]);
    node.put("k", "kept");
    let too_long = "k".repeat((16 << 10) + 1);
    for (line, status, words) in [
        ("PUT /kv/k?iff=x", 400, "not \"iff\""),
        ("PUT /kv/k?if=a&if=kept", 400, "twice"),
        ("PUT /kv/k?if=kept&if-absent", 400, "only one"),
        ("DELETE /kv/k?if-absent=no", 400, "true or false"),
        (&format!("PUT /kv/{too_long}"), 400, "16384 bytes"),
        (&format!("GET /kv?from={too_long}"), 400, "16384 bytes"),
        ("GET /kv?limit=0", 400, "from 1 to 10000"),
        ("GET /kv?limit=many", 400, "from 1 to 10000"),
        ("PUT /kv/", 400, "/kv/KEY"),
        ("POST /kv/k", 405, "method"),
        ("DELETE /kv", 405, "method"),
        ("DELETE /nodes/one", 400, "one"),
        ("DELETE /nodes/2", 404, "not a member"),
        ("DELETE /nodes/1", 409, "last voter"),
    ] {
        node.ask(line, "").assert_is(status, words);
    }
    assert_eq!(node.ask("GET /kv", "").json()["rows"], json!([{ "key": "k", "value": "kept" }]));
}

#[test]
fn the_engines_flags_reach_the_engine_and_a_signal_closes_it() {
    Node::new(1, &["--cache-size", "1k"]).assert_refuses_to_run("cache");
    let mut node = Node::start(
        1,
        &[
            "--cache-size",
            "2MiB",
            "--tier",
            "tier",
            "--tier-size",
            "16MiB",
            "--admission",
            "always",
        ],
    );
    assert_eq!(node.ask("PUT /kv/k?if-absent", "v").status, 204);
    assert_eq!(node.home.path().join("tier").metadata().unwrap().len(), 16 << 20);
    node.signal("TERM");
    assert!(node.await_exit().success());
    let db = tierstone::Db::open(node.home.path().join("db")).unwrap();
    assert_eq!(db.open_table("kv").unwrap().get("k").unwrap().unwrap(), "v");
    // A later release must read this log.
    let (_, entry) = db.open_table("raft.log").unwrap().last().unwrap().unwrap();
    let command = b"\x91\x83\xa3key\xc4\x01k\xa5value\xc4\x01v\xa9condition\xa6Absent";
    assert!(entry.ends_with(command), "{}", entry.escape_ascii());
}
