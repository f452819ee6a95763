use std::convert::Infallible;

use cascache_codecs::Utf8;
use cascache_core::{Cache, Changes};
use cascache_testkit::servers::Server;
use serde_json::json;

use crate::{cascache, connect, copy, load, store};

#[tokio::test(flavor = "multi_thread")]
async fn each_state_is_shown_and_nothing_changes() {
    let server = Server::start();
    let url = server.url();
    let users = store(&server.url(), "user").await;
    let inspect = |key: &str| {
        let changes = server.info("rdb_changes_since_last_save");
        let json = cascache(&url, &["inspect", "user", key, "--json"]).json();
        assert_eq!(server.info("rdb_changes_since_last_save"), changes);
        json
    };
    load(&users, "filled", "secret\x1b[2J").await;
    users.snapshot_version("reserved").await.unwrap();
    let mut changes = Changes::new();
    changes.add(&users, "held");
    let _holds = changes.hold().await;
    server.run(&["SET", "cas:v1:gen:4:user:unreadable", "junk"]);
    for state in ["absent", "filled", "reserved", "held", "unreadable"] {
        assert_eq!(inspect(state)["state"], state);
    }

    let filled = inspect("filled");
    assert!((500_000..=600_000).contains(&filled["ttl_ms"].as_u64().unwrap()));
    assert_eq!(filled["size"].to_string(), server.run(&["STRLEN", "cas:v1:gen:4:user:filled"]));
    assert_eq!(filled["stamp"], server.info("master_replid")[..16]);
    assert!(inspect("held")["holds"][0]["expires_in_ms"].as_u64().unwrap() <= 10_000);

    let text =
        |options: &[&str]| cascache(&url, &[&["inspect", "user", "filled"], options].concat()).out;
    assert!(!text(&[]).contains("secret") && !filled.to_string().contains("secret"));
    assert!(text(&["--value"]).ends_with("value    secret\\u{1b}[2J\n"));

    server.run(&["SAVE"]);
    server.restart();
    assert_eq!(inspect("filled")["state"], "foreign");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_source_is_shown_as_current_or_changed() {
    let server = Server::start();
    let url = server.url();
    let users = store(&server.url(), "user").await;
    let rights = Cache::builder("rights")
        .schema(7)
        .source(&users)
        .build(connect(&url).await.store(Utf8))
        .unwrap();
    let derived = rights.get_or_derive("k", async |sources| {
        sources.depend_on(&users, "a").await;
        sources.get_or_load(&users, "b\n", async || Ok::<_, Infallible>(String::new())).await
    });
    derived.await.unwrap();
    let inspect = || cascache(&url, &["inspect", "rights", "k", "--json"]).json();
    assert_eq!((&inspect()["state"], &inspect()["schema"]), (&json!("filled"), &json!(7)));

    users.invalidate("b\n").await.unwrap();
    let source = |key, current| json!({ "namespace": "user", "key": key, "current": current });
    assert_eq!(inspect()["state"], "outdated");
    assert_eq!(inspect()["sources"], json!([source("a", true), source("b\n", false)]));
    assert!(
        cascache(&url, &["inspect", "rights", "k"]).out.ends_with("source   changed  user  b\\n\n")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_are_listed_with_their_leases_and_lag() {
    let server = Server::start();
    let nodes = || cascache(&server.url(), &["nodes", "user", "--json"]).json();
    assert_eq!(nodes(), json!({ "board": null, "nodes": [] }));

    let near = Cache::builder("user").build(connect(&server.url()).await.near(Utf8, 10)).unwrap();
    copy(&near, "k", "row").await;
    let listed = nodes();
    assert!(
        listed["nodes"][0]["lease_ms"].as_u64().unwrap() <= 1_000 && listed["nodes"][0]["lag"] == 0,
        "{listed}"
    );
    near.close().await.unwrap();

    // A board at entry 9, with a node at entry 4, one that keeps no copies, and one whose lease has ended.
    let board = "local function node(id, lease, applied) return struct.pack('>c8I8I8', id, lease, applied) end
        redis.call('HSET', KEYS[1], 'head', '\\193\\1B' .. string.rep('\\0', 8) .. struct.pack('>c8I8I8', 'epoch_01', 0, 9)
        .. node('AAAAAAAA', 2 ^ 45, 4) .. node('BBBBBBBB', 2 ^ 45, 2 ^ 52) .. node('CCCCCCCC', 1, 0))";
    server.run(&["EVAL", board, "1", "cas:v1:board:4:user"]);
    let out = cascache(&server.url(), &["nodes", "user", "--allow-stale-after-failover"]).out;
    let rows: Vec<_> =
        out.lines().skip(2).map(|row| (&row[..16], row.split_once(" ms  ").unwrap().1)).collect();
    assert_eq!(rows, [("4141414141414141", "5"), ("4242424242424242", "keeps no copies")]);
}
