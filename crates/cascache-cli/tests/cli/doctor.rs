use cascache_testkit::servers::{Cluster, Sentinel, Server};
use serde_json::Value;

use crate::cascache;

/// The exit code, and every check that is not fine as `status name: found; cure`. The round trip is
/// left out, since a busy machine makes it slow.
fn complaints(url: &str, options: &[&str]) -> (i32, Vec<String>) {
    let run = cascache(url, &[&["doctor", "--json"], options].concat());
    let json = run.json();
    let checks = json["primaries"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["checks"].as_array().unwrap());
    let line = |check: &Value| {
        let [status, name, found, cure] =
            ["status", "name", "found", "cure"].map(|it| check[it].as_str().unwrap_or_default());
        (status != "ok" && name != "round trip")
            .then(|| format!("{status} {name}: {found}; {cure}"))
    };
    (run.code, checks.filter_map(line).collect())
}

#[track_caller]
fn assert_complains(url: &str, options: &[&str], code: i32, check: &str, cure: &str) {
    let (found_code, lines) = complaints(url, options);
    let is_there = lines.iter().any(|line| line.starts_with(check) && line.contains(cure));
    assert!(found_code == code && is_there, "{check}, {cure}: {found_code} {lines:?}");
}

#[test]
fn a_fit_server_gets_one_line_for_each_check_and_stays_as_it_is() {
    let server = Server::start();
    assert_eq!(complaints(&server.url(), &[]), (0, vec![]));
    let out = cascache(&server.url(), &["doctor"]).out;
    let names: Vec<_> = out.lines().skip(1).map(|line| line[8..18].trim()).collect();
    assert_eq!(
        names,
        ["connect", "version", "info", "scripts", "acl", "eviction", "failover", "round trip"]
    );
    assert_eq!(server.info("rdb_changes_since_last_save"), "0");
}

#[test]
fn each_fault_is_named_with_its_cure() {
    let user = |rules: &str| format!("user default on nopass {rules}");
    for (config, code, check, cure) in [
        (user("~* &* +@all -info"), 1, "fail info", "grant `+info`"),
        (user("~* &* +@all -@scripting"), 1, "fail scripts", "+eval"),
        (user("~* &* +@all -del -getrange"), 1, "fail acl", "`+getrange +del`"),
        (user("~other:* &* +@all"), 1, "fail acl", "~cas:v1:*"),
        (user("~* resetchannels +@all"), 0, "warn acl", "`+subscribe +publish`"),
        (user("~* &* +@all -zadd"), 0, "warn acl", "state needs"),
        ("rename-command HELLO \"\"".into(), 1, "fail version", "no proxy"),
        ("maxmemory 1".into(), 0, "warn eviction", "raise `maxmemory`"),
        ("min-replicas-to-write 1".into(), 1, "fail connect", "lost all the replicas"),
    ] {
        assert_complains(&Server::with_config(&config).url(), &[], code, check, cure);
    }
    let server = Server::with_config(&user("~* &* +@all -info"));
    assert_complains(
        &server.url(),
        &["--allow-stale-after-failover"],
        0,
        "warn info",
        "old values",
    );
    server.kill();
    assert_complains(&server.url(), &[], 3, "fail connect", "check that it is running");
}

#[test]
fn an_evicting_policy_passes_with_a_word_on_tags() {
    let server = Server::with_config("maxmemory 1gb\nmaxmemory-policy allkeys-lru");
    assert_eq!(complaints(&server.url(), &[]), (0, vec![]));
    let out = cascache(&server.url(), &["doctor"]).out;
    assert!(out.contains("a tag that near nodes use"), "{out}");
}

#[test]
fn the_acl_of_the_manual_passes() {
    let manual = include_str!("../../../../docs/production.md");
    let rules = manual.split_once("ACL SETUSER cascache ").unwrap().1.split_once("```").unwrap().0;
    let server = Server::with_config(&format!("user cascache {}", rules.replace('\n', " ")));
    assert_eq!(complaints(&server.url().replace("//", "//cascache:password@"), &[]), (0, vec![]));
}

#[test]
fn every_primary_is_checked_for_what_bounds_it_when_deposed() {
    let cluster = Cluster::start();
    assert_eq!(complaints(&cluster.url(), &[]), (0, vec![]));
    assert_eq!(cascache(&cluster.url(), &["doctor"]).out.matches("after 2000 ms").count(), 3);
    cluster.primaries()[2].run(&["CONFIG", "SET", "cluster-allow-reads-when-down", "yes"]);
    assert_complains(&cluster.url(), &[], 0, "warn failover", "cluster-allow-reads-when-down");

    let sentinel = Sentinel::start();
    assert_complains(&sentinel.url(), &[], 0, "warn failover", "min-replicas-to-write");
    assert_complains(&sentinel.replica().url(), &[], 1, "fail connect", "needs the primary");
}

#[test]
fn a_server_that_refuses_writes_fails() {
    let server = Server::start();
    let replica = Server::with_config(&format!("replicaof 127.0.0.1 {}", server.port()));
    replica.await_sync();
    while !server.info("slave0").contains("online") {}
    server.run(&["CONFIG", "SET", "min-replicas-to-write", "2"]);
    assert_complains(&server.url(), &[], 1, "fail connect", "NOREPLICAS");

    let folder = server.run(&["CONFIG", "GET", "dir"]).replace("dir\n", "");
    std::fs::remove_dir_all(folder).unwrap();
    server.run(&["CONFIG", "SET", "min-replicas-to-write", "0", "save", "3600 1"]);
    server.run(&["BGSAVE", "SCHEDULE"]);
    while server.info("rdb_last_bgsave_status") != "err" {}
    assert_complains(&server.url(), &[], 3, "fail connect", "MISCONF");
}

#[test]
fn a_unix_socket_will_do() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("redis.sock").display().to_string();
    let _server = Server::with_config(&format!("unixsocket {socket}"));
    assert_eq!(complaints(&format!("unix://{socket}"), &[]), (0, vec![]));
}
