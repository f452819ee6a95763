use std::fs::File;
use std::io::Read;
use std::time::Duration;

use cascache_codecs::Utf8;
use cascache_core::Cache;
use cascache_testkit::servers::{Cluster, Proxy, Server, Traffic};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use serde_json::json;

use crate::{cascache, command, connect, copy, load, run_with_input, store};

async fn near(url: &str) -> Cache<String> {
    Cache::builder("user")
        .build(connect(url).await.near(Utf8, 10).lease(Duration::from_secs(2)))
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn near_nodes_read_anew_at_once() {
    let server = Server::start();
    let cluster = Cluster::start();
    for url in [server.url(), cluster.url()] {
        let nodes = [near(&url).await, near(&url).await];
        for (args, input) in [
            (&["invalidate", "user", "a", "b c"][..], ""),
            (&["invalidate", "user"], "a\r\n\nb c"),
            (&["clear", "user"], ""),
        ] {
            nodes[0].clear().await.unwrap();
            for node in &nodes {
                copy(node, "a", "old").await;
                copy(node, "b c", "old").await;
            }
            let run = run_with_input(&mut command(&url, args), input.as_bytes());
            assert!(run.code == 0 && run.out.contains(" 2 "), "{run:?}");
            for node in &nodes {
                assert!(node.get_many(&["a", "b c"]).await.unwrap().found.is_empty());
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_board_is_lost_is_waited_out() {
    let server = Server::start();
    let proxy = Proxy::start(&server);
    let node = near(&proxy.url()).await;
    copy(&node, "k", "old").await;
    proxy.set(Traffic::Refused);
    server.run(&["DEL", "cas:v1:board:4:user"]);
    assert_eq!(cascache(&server.url(), &["invalidate", "user", "k"]).code, 0);
    assert_eq!(load(&node, "k", "new").await, "new");
    assert_eq!(
        server.run(&["DBSIZE"]),
        "0",
        "it makes no board, which would slow the writers of a `store`"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_that_are_left_unconfirmed_are_named() {
    let server = Server::with_config("user default on nopass ~cas:v1:* &* +@all -del");
    load(&store(&server.url(), "user").await, "b", "old").await;
    let run = cascache(&server.url(), &["invalidate", "user", "b", "a\x1b", "b"]);
    assert_eq!(run.out, "invalidated 0 of 2 keys\nunconfirmed a\\u{1b}\nunconfirmed b\n");
    assert!(run.code == 1 && run.err.contains("ACL"), "{run:?}");

    server.kill();
    let run = cascache(&server.url(), &["invalidate", "user", "b", "--json"]);
    assert_eq!((run.code, &run.json()["unconfirmed"]), (3, &json!(["b"])));
}

#[tokio::test(flavor = "multi_thread")]
async fn clear_spares_other_namespaces_and_shows_progress_only_on_a_terminal() {
    let server = Server::start();
    let [users, others] = [store(&server.url(), "user").await, store(&server.url(), "use*").await];
    for cache in [&users, &others] {
        load(cache, "k", "old").await;
    }
    let run = cascache(&server.url(), &["clear", "use*", "--json"]);
    assert_eq!((run.json(), &*run.err), (json!({ "cleared": true, "records": 1 }), ""));
    assert_eq!([load(&users, "k", "new").await, load(&others, "k", "new").await], ["old", "new"]);

    let terminal = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&terminal).and_then(|()| unlockpt(&terminal)).unwrap();
    let screen = File::create(ptsname(&terminal, Vec::new()).unwrap().to_str().unwrap()).unwrap();
    assert_eq!(
        run_with_input(command(&server.url(), &["clear", "user"]).stderr(screen), b"").code,
        0
    );
    let mut shown = Vec::new();
    // It ends in an error, once the other side is closed.
    let _ = File::from(terminal).read_to_end(&mut shown);
    assert!(String::from_utf8_lossy(&shown).contains("\rclearing: 1 records so far"));
}
