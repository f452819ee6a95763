//! Passwords, unfit servers, users' own clients, and closing.

use std::time::Duration;

use cascache::client::fred_v10::Fred;
use cascache::client::redis_v1::RedisRs;
use cascache::codec::Json;
use cascache::state::{Backing, Options, RedisCounters, RedisMemberSets};
use cascache::{Cache, Composed, ErrorKind, Redis};
use cascache_testkit::servers::{Cluster, Sentinel, Server};
use fred::prelude::{ClientLike, KeysInterface};

use super::{cache_on, exercise};
use crate::rig::{Client, PATIENCE, assert_says, eventually, for_each_client};

for_each_client!(
    passwords_work_and_never_show,
    the_documented_acl_is_enough,
    the_documented_acl_is_enough_in_a_cluster_and_under_sentinel,
    an_unfit_server_is_refused_with_the_cure,
    a_full_server_says_so,
    a_unix_socket_serves_every_store,
    closing_a_cache_closes_only_a_connection_that_it_owns,
);

async fn passwords_work_and_never_show(client: Client) {
    let server = Server::with_config("requirepass hunter2@");
    let url = |password| format!("redis://{password}127.0.0.1:{}/3", server.port());
    let builder = client.to(&url(":hunter2%40@"));
    let shown = format!("{builder:?}");
    let redis = builder.connect().await.unwrap();
    assert!(
        !format!("{shown} {redis:?} {:?} {:?}", redis.provider(), redis.gen_store())
            .contains("hunter2")
    );
    cache_on(&redis).snapshot_version("k").await.unwrap();
    assert!(server.info("db3").starts_with("keys=1"));

    for password in ["", ":hunter2@", "nobody:hunter2@"] {
        let refused = client.to(&url(password)).connect().await;
        assert!(!format!("{refused:?}").contains("hunter2"));
        assert_says(refused, ErrorKind::Denied, "check the user and password");
    }
    assert_says(client.to(&url(":hunter%32@")).connect().await, ErrorKind::Denied, "`%25`");
    let beyond = url(":hunter2%40@").replace("/3", "/99");
    assert_says(client.to(&beyond).connect().await, ErrorKind::Config, "has no database 99");
    let echoing = Server::with_config("rename-command AUTH \"\"");
    let refused =
        client.to(&echoing.url().replace("//", "//:hunter2@")).connect().await.unwrap_err();
    assert!(!refused.to_string().contains("hunter2"), "{refused}");
}

/// Runs the manual's `ACL SETUSER` for `user`.
fn grant(server: &Server, user: &str) {
    let manual = include_str!("../../../../../docs/production.md");
    let rules =
        manual.split_once(&format!("ACL SETUSER {user} ")).unwrap().1.split_once("```").unwrap().0;
    server.run(
        &["ACL", "SETUSER", user].into_iter().chain(rules.split_whitespace()).collect::<Vec<_>>(),
    );
}

async fn the_documented_acl_is_enough_in_a_cluster_and_under_sentinel(client: Client) {
    let cluster = Cluster::start();
    let sentinel = Sentinel::start();
    let servers = || cluster.primaries().iter().chain([sentinel.primary()]);
    servers().for_each(|server| grant(server, "cascache"));
    grant(sentinel.sentinel(), "cascache-watch");
    let with_user = |url: String| url.replace("//", "//cascache:password@");
    let watching = |password| {
        with_user(sentinel.url()) + "&sentinelUsername=cascache-watch&sentinelPassword=" + password
    };
    for url in [with_user(cluster.url()), watching("password")] {
        exercise(&cache_on(&client.connect(&url).await)).await;
    }
    assert!(
        servers().chain([sentinel.sentinel()]).all(|server| server.run(&["ACL", "LOG"]).is_empty())
    );
    assert_says(
        client.to(&watching("wrong")).connect().await,
        ErrorKind::Denied,
        "`sentinelPassword`",
    );
}

async fn the_documented_acl_is_enough(client: Client) {
    let server = Server::with_config("user default off");
    grant(&server, "cascache");
    let redis =
        client.connect(&format!("redis://cascache:password@127.0.0.1:{}/1", server.port())).await;
    exercise(&cache_on(&redis)).await;
    exercise(&Cache::builder("near").build(redis.near(Json, 10)).unwrap()).await;
    exercise(
        &Cache::builder("bytes")
            .build(Composed::new(redis.provider(), Json).gen_store(redis.gen_store()))
            .unwrap(),
    )
    .await;

    let counters = RedisCounters::<i64>::new(Backing::new(&redis, "n"), Options::new()).unwrap();
    let sets = RedisMemberSets::new(Backing::new(&redis, "n"), Options::new()).unwrap();
    for _ in 0..2 {
        counters.increment("k", 1).await.unwrap();
        assert!(sets.admit("k", "m", 1).await.unwrap().admitted);
    }
    assert_eq!(
        (sets.count_with("k", "n", 1).await.unwrap(), sets.count("k").await.unwrap()),
        (2, 1)
    );
    assert!(sets.remove("k", "m").await.unwrap());
    counters.flush().await.unwrap();
    assert_eq!(server.run(&["ACL", "LOG"]), "");
}

async fn an_unfit_server_is_refused_with_the_cure(client: Client) {
    let primary = Server::start();
    for (config, kind, cure) in [
        ("user default on nopass ~* &* +@all -info", ErrorKind::Denied, "grant `+info`"),
        ("rename-command INFO \"\"", ErrorKind::Denied, "allow_stale_after_failover"),
        ("rename-command HELLO \"\"", ErrorKind::Config, "it is a proxy"),
        (
            "cluster-enabled yes\ncluster-port <free port>",
            ErrorKind::Config,
            "use a redis-cluster:// URL",
        ),
        (
            &format!("replicaof 127.0.0.1 {}", primary.port()),
            ErrorKind::Unavailable,
            "needs the primary",
        ),
    ] {
        let server = Server::with_config(config);
        assert_says(client.to(&server.url()).connect().await, kind, cure);
        if kind == ErrorKind::Denied {
            exercise(&cache_on(
                &client.to(&server.url()).allow_stale_after_failover().connect().await.unwrap(),
            ))
            .await;
        }
    }
    for url in
        ["redis-cluster://127.0.0.1:PORT", "redis-sentinel://127.0.0.1:PORT?sentinelServiceName=x"]
    {
        let url = url.replace("PORT", &primary.port().to_string());
        assert_says(client.to(&url).connect().await, ErrorKind::Config, "use a redis:// URL");
    }
    primary.kill();
    assert_says(
        client.to(&primary.url()).connect().await,
        ErrorKind::Unavailable,
        "check that it is running",
    );
}

#[test]
fn a_connection_serves_other_executors() {
    let server = Server::start();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let redis = runtime
        .block_on(Redis::builder(&server.url()).timeout(PATIENCE).max_queued_requests(1).connect())
        .unwrap();
    futures_executor::block_on(async {
        exercise(&Cache::builder("near").build(redis.near(Json, 10)).unwrap()).await;
        let counters =
            RedisCounters::<i64>::new(Backing::new(&redis, "n").timeout(PATIENCE), Options::new())
                .unwrap();
        assert_eq!(counters.increment("k", 1).await.unwrap(), 1);
        counters.flush().await.and(counters.close().await).and(redis.close().await).unwrap();
    });
}

#[test]
fn bad_options_are_named() {
    let builder = || Redis::builder("redis://127.0.0.1:1");
    assert_says(builder().connect_lazy(), ErrorKind::Config, "within a Tokio runtime");
    crate::rig::run(async {
        assert_says(
            builder().timeout(Duration::ZERO).connect_lazy(),
            ErrorKind::Config,
            "`timeout`",
        );
        assert_says(
            builder().max_queued_requests(0).connect_lazy(),
            ErrorKind::Config,
            "`max_queued_requests`",
        );
        assert_says(
            builder().tls_roots("nonsense").connect_lazy(),
            ErrorKind::Config,
            "`tls_roots`",
        );
    });
}

async fn a_unix_socket_serves_every_store(client: Client) {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("redis.sock").display().to_string();
    let server = Server::with_config(&format!("unixsocket {socket}\nrequirepass secret"));
    let url = format!("unix://:secret@{socket}?db=2");
    let own_client = match client {
        Client::Fred => {
            let url = format!("redis+unix://:secret@localhost{socket}");
            let config = fred::prelude::Config::from_url(&url).unwrap();
            Fred::configured_like(&fred::clients::Client::new(config, None, None, None))
        }
        Client::RedisRs => {
            let url = format!("unix://{socket}?pass=secret");
            RedisRs::configured_like(&redis::Client::open(url).unwrap())
        }
    };
    exercise(&cache_on(&own_client.timeout(PATIENCE).connect().await.unwrap())).await;

    let redis = client.connect(&url).await;
    let near = Cache::builder("near").build(redis.near(Json, 10)).unwrap();
    eventually(async || server.info("pubsub_channels") == "1" && !server.info("db2").is_empty())
        .await;
    exercise(&near).await;
    let missing = client.to(&url.replace("redis.sock", "other.sock")).connect().await;
    assert_says(missing, ErrorKind::Unavailable, "`unixsocket`");
}

async fn a_full_server_says_so(client: Client) {
    let server = Server::with_config("maxclients 1");
    let _first = std::net::TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    for url in [
        server.url(),
        server.url().replace("//", "//:password@"),
        server.url().replace("redis", "redis-cluster"),
    ] {
        for _ in 0..10 {
            assert_says(client.to(&url).connect().await, ErrorKind::Unavailable, "`maxclients`");
        }
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn every_socket_has_keepalive() {
    for client in [Client::Fred, Client::RedisRs] {
        let server = Server::start();
        let _near =
            Cache::<u32>::builder("user").build(client.connect(&server.url()).await.near(Json, 1));
        let peer = format!("0100007F:{:04X}", server.port());
        // The columns are the peer, the state (1 is established) and the timer (2 is keepalive).
        let is_kept_alive = |line: &&str| {
            let columns: Vec<_> = line.split_whitespace().collect();
            columns[2] == peer && columns[3] == "01" && columns[5].starts_with("02:")
        };
        eventually(async || {
            std::fs::read_to_string("/proc/net/tcp").unwrap().lines().filter(is_kept_alive).count()
                == 2
        })
        .await;
    }
}

async fn closing_a_cache_closes_only_a_connection_that_it_owns(client: Client) {
    let server = Server::start();
    let sockets = async |count: usize| {
        eventually(async || server.info("connected_clients") == (count + 1).to_string()).await;
    };
    let redis = client.connect(&server.url()).await;
    let [first, second, owner] = [&redis, &redis, &redis.clone().owned_by_cache()].map(cache_on);
    first.close().await.unwrap();
    second.get("k").await.unwrap();
    sockets(1).await;
    owner.close().await.unwrap();
    assert_says(second.get("k").await, ErrorKind::Closed, "connection has been closed");
    sockets(0).await;

    drop(Cache::<u32>::builder("user").build(client.connect(&server.url()).await.near(Json, 1)));
    sockets(0).await;
}

#[tokio::test]
async fn a_users_own_client_lends_its_settings_and_stays_open() {
    let server = Server::with_config("requirepass secret");
    let url = format!("redis://:secret@127.0.0.1:{}/2", server.port());
    let fred = fred::clients::Client::new(
        fred::prelude::Config::from_url(&url).unwrap(),
        None,
        None,
        None,
    );
    fred.init().await.unwrap();
    for builder in
        [Fred::configured_like(&fred), RedisRs::configured_like(&redis::Client::open(url).unwrap())]
    {
        let cache = cache_on(&builder.connect().await.unwrap().owned_by_cache());
        cache.snapshot_version("k").await.unwrap();
        cache.close().await.unwrap();
        assert_eq!(fred.del::<u32, _>("cas:v1:gen:4:user:k").await.unwrap(), 1);
    }
}

/// cascache turns on fred's `sentinel-auth` for the whole program.
#[tokio::test]
async fn a_users_own_sentinel_client_needs_the_sentinel_password_named() {
    let deployment = Sentinel::start();
    for server in [deployment.sentinel(), deployment.primary()] {
        server.run(&["ACL", "SETUSER", "default", "resetpass", ">secret"]);
    }
    let own_client = |parameters: &str| {
        let url = deployment.url().replace("//", "//:secret@") + parameters;
        fred::clients::Client::new(fred::prelude::Config::from_url(&url).unwrap(), None, None, None)
    };
    assert!(own_client("").init().await.is_err());
    let fred = own_client("&sentinelPassword=secret");
    fred.init().await.unwrap();
    exercise(&cache_on(&Fred::configured_like(&fred).timeout(PATIENCE).connect().await.unwrap()))
        .await;
}
