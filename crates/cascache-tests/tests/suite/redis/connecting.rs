//! Credentials, TLS, unfit servers, users' own clients, and closing.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use cascache::client::fred_v10::Fred;
use cascache::client::redis_v1::RedisRs;
use cascache::codec::Json;
use cascache::state::{Backing, Options, RedisCounters, RedisMemberSets};
use cascache::{Cache, Composed, ErrorKind, Redis};
use cascache_testkit::servers::{Cluster, Sentinel, Server, free_port};
use fred::prelude::{ClientLike, KeysInterface};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::rustls;

use crate::rig::{Client, Db, PATIENCE, assert_says, eventually, for_each_client};

for_each_client!(
    passwords_work_and_never_show,
    the_documented_acl_is_enough,
    the_documented_acl_is_enough_in_a_cluster_and_under_sentinel,
    an_unfit_server_is_refused_with_the_cure,
    tls_checks_the_certificate,
    closing_a_cache_closes_only_a_connection_that_it_owns,
);

async fn exercise(cache: &Cache<u32>) {
    let (db, keys) = (Db::default(), crate::rig::keys(8));
    cache.get_or_load("failed", || async { Err(()) }).await.unwrap_err();
    cache.get_or_load_many(&keys, |keys| db.load_many(keys)).await.unwrap();
    assert_eq!(cache.get_many(&keys).await.unwrap().found.len(), 8);
    cache.write_with(&keys[0], || async { Ok::<_, Infallible>(()) }).await.unwrap();
    cache.invalidate(&keys[1]).await.unwrap();
    cache.clear().await.unwrap();
    cache.close().await.unwrap();
    assert_eq!(cache.stats().errors, 0);
}

fn cache_on(redis: &Redis) -> Cache<u32> {
    Cache::builder("user").build(redis.store(Json)).unwrap()
}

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
    let (cluster, sentinel) = (Cluster::start(), Sentinel::start());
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
        ("rename-command HELLO \"\"", ErrorKind::Config, "upgrade to Redis 7"),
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
    let (server, runtime) = (Server::start(), tokio::runtime::Runtime::new().unwrap());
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

async fn tls_checks_the_certificate(client: Client) {
    let certify = || rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (own, stranger, port, dir) =
        (certify(), certify(), free_port(), tempfile::tempdir().unwrap());
    let pem = dir.path().join("own.pem");
    std::fs::write(&pem, own.cert.pem() + &own.signing_key.serialize_pem()).unwrap();
    let config = format!(
        "tls-port {port}\ntls-cert-file {pem:?}\ntls-key-file {pem:?}\ntls-auth-clients no"
    );
    let _server = match Server::try_with_config(&config) {
        Ok(server) => server,
        Err(_) => behind_a_tls_front(port, &own).await,
    };
    let connect = |roots: String| {
        client.to(&format!("rediss://127.0.0.1:{port}")).tls_roots(&roots).connect()
    };
    exercise(&cache_on(&connect(own.cert.pem()).await.unwrap())).await;
    assert_says(connect(stranger.cert.pem()).await, ErrorKind::Unavailable, "`tls_roots`");
}

/// For a server that was built without TLS.
async fn behind_a_tls_front(port: u16, own: &rcgen::CertifiedKey<rcgen::KeyPair>) -> Server {
    #[allow(deprecated, reason = "ring is the provider that cascache builds with")]
    let config = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::ring::default_provider().into(),
    );
    let key = own.signing_key.serialize_der().try_into().unwrap();
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(
        config.with_single_cert(vec![own.cert.der().clone()], key).unwrap(),
    ));
    let (server, listener) =
        (Server::start(), TcpListener::bind(("127.0.0.1", port)).await.unwrap());
    let upstream = ("127.0.0.1", server.port());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let handshake = acceptor.accept(socket);
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(
                    &mut handshake.await?,
                    &mut TcpStream::connect(upstream).await?,
                )
                .await
            });
        }
    });
    server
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
