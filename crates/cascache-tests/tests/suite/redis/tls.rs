//! Whom a connection trusts, and how it shows who it is.

use cascache::client::fred_v10::Fred;
use cascache::client::redis_v1::RedisRs;
use cascache::codec::Json;
use cascache::{Cache, ErrorKind, RedisBuilder};
use tokio_rustls::rustls::ClientConfig;

use super::{cache_on, exercise};
use crate::rig::{Client, PATIENCE, assert_says, eventually, for_each_client};
use crate::tls_server::{Clients, Identity, TlsServer, provider};

for_each_client!(
    the_certificate_and_its_name_are_checked,
    a_self_signed_certificate_can_be_pinned,
    a_client_certificate_is_presented,
    pem_works_as_people_save_it,
    the_client_certificate_of_a_users_own_client_is_kept,
    a_cluster_may_announce_ip_addresses,
    a_sentinel_may_announce_an_ip_address,
);

async fn assert_works(builder: RedisBuilder) {
    exercise(&cache_on(&builder.connect().await.unwrap())).await;
}

async fn assert_refused(builder: RedisBuilder, cure: &str) {
    assert_says(builder.connect().await, ErrorKind::Unavailable, cure);
}

async fn the_certificate_and_its_name_are_checked(client: Client) {
    let authority = Identity::authority();
    let stranger = Identity::authority();
    let server = TlsServer::start(&authority, &authority.issue("redis.test"), Clients::Anyone, "");
    let trusting = |roots: &Identity| client.to(&server.url()).tls_roots(&roots.certificate);
    assert_works(trusting(&authority).tls_server_name("redis.test")).await;
    assert_refused(trusting(&stranger).tls_server_name("redis.test"), "`tls_roots`").await;
    assert_refused(trusting(&authority), "`tls_server_name`").await;
    assert_refused(trusting(&authority).tls_server_name("other.test"), "`tls_server_name`").await;
    for words in ["`#insecure` is ignored", "`tls_pinned_certificate`"] {
        assert_refused(client.to(&(server.url() + "#insecure")), words).await;
    }
}

async fn a_self_signed_certificate_can_be_pinned(client: Client) {
    let own = Identity::authority();
    let other = Identity::authority();
    let server = TlsServer::start(&own, &own, Clients::Anyone, "");
    let to = || client.to(&server.url().replace("rediss", "valkeys"));
    assert_refused(
        to().tls_roots(&own.certificate),
        "self-signed, so pass it to `tls_pinned_certificate`",
    )
    .await;
    assert_refused(to().tls_pinned_certificate(&other.certificate), "is not the one").await;
    let redis = to()
        .tls_pinned_certificate(&(other.certificate + &own.certificate))
        .connect()
        .await
        .unwrap();
    let near = Cache::builder("near").build(redis.near(Json, 10)).unwrap();
    eventually(async || server.server.info("pubsub_channels") == "1").await;
    exercise(&near).await;
    redis.close().await.unwrap();
    eventually(async || server.server.info("connected_clients") == "1").await;
}

async fn a_client_certificate_is_presented(client: Client) {
    let authority = Identity::authority();
    let server =
        TlsServer::start(&authority, &authority.issue("127.0.0.1"), Clients::Certified, "");
    let to = || client.to(&server.url()).tls_roots(&authority.certificate);
    let own = authority.issue("client");
    let stranger = Identity::authority().issue("client");
    let builder = to().tls_client_certificate(&own.certificate, &own.key);
    assert!(!format!("{builder:?}").contains("PRIVATE KEY"));
    assert_works(builder).await;
    for refused in [to(), to().tls_client_certificate(&stranger.certificate, &stranger.key)] {
        assert_refused(refused, "`tls_client_certificate`").await;
    }
    let mismatched = to().tls_client_certificate(&own.certificate, &stranger.key).connect().await;
    assert_says(mismatched, ErrorKind::Config, "the key that belongs to it");
}

async fn pem_works_as_people_save_it(client: Client) {
    let authority = Identity::authority();
    let server =
        TlsServer::start(&authority, &authority.issue("127.0.0.1"), Clients::Certified, "");
    let own = authority.issue("client");
    let other = Identity::authority().certificate;
    let bundle = format!("\u{feff}{}\u{feff}{}", other.trim_end(), authority.certificate);
    let indented = own.certificate.replace('\n', "\r\n    ");
    let on_one_line = own.key.replace('\n', "\\n");
    let to = || client.to(&server.url());
    assert_works(to().tls_roots(&bundle).tls_client_certificate(&indented, &on_one_line)).await;
    assert_says(to().tls_roots(&other[..200]).connect().await, ErrorKind::Config, "cut off");
}

async fn the_client_certificate_of_a_users_own_client_is_kept(client: Client) {
    let authority = Identity::authority();
    let server =
        TlsServer::start(&authority, &authority.issue("127.0.0.1"), Clients::Certified, "");
    let own = authority.issue("client");
    let like_own = || match client {
        Client::Fred => {
            let tls = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .unwrap();
            let (chain, key) = own.der();
            let tls = tls
                .with_root_certificates(authority.as_roots())
                .with_client_auth_cert(chain, key)
                .unwrap();
            let config =
                fred::prelude::Config::from_url(&server.url().replace("rediss", "redis")).unwrap();
            let config = fred::prelude::Config { tls: Some(tls.into()), ..config };
            Fred::configured_like(&fred::clients::Client::new(config, None, None, None))
        }
        Client::RedisRs => {
            let client_cert = own.certificate.clone().into();
            let client_key = own.key.clone().into();
            let certificates = redis::TlsCertificates {
                client_tls: Some(redis::ClientTlsConfig { client_cert, client_key }),
                root_cert: Some(authority.certificate.clone().into()),
            };
            RedisRs::configured_like(
                &redis::Client::build_with_tls(server.url(), certificates).unwrap(),
            )
        }
    };
    let like_own = || like_own().timeout(PATIENCE).connect_timeout(PATIENCE);
    assert_works(like_own()).await;
    assert_works(like_own().tls_roots(&authority.certificate)).await;
    assert_refused(like_own().tls_roots(&Identity::authority().certificate), "`tls_roots`").await;
}

/// The first node has a certificate for the name in the URL. The second has that too, or one for its
/// address, or one for neither.
async fn a_cluster_may_announce_ip_addresses(client: Client) {
    let authority = Identity::authority();
    let config = "cluster-enabled yes\ncluster-port <free port>\ncluster-announce-ip 127.0.0.1\ncluster-announce-port <tls port>";
    for second in ["localhost", "127.0.0.1", "other.test"] {
        let nodes = ["localhost", second].map(|name| {
            TlsServer::start(&authority, &authority.issue(name), Clients::Anyone, config)
        });
        nodes[0].server.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "8191"]);
        nodes[1].server.run(&["CLUSTER", "ADDSLOTSRANGE", "8192", "16383"]);
        let bus =
            nodes[1].server.run(&["CONFIG", "GET", "cluster-port"]).replace("cluster-port\n", "");
        nodes[0].server.run(&["CLUSTER", "MEET", "127.0.0.1", &nodes[1].port.to_string(), &bus]);
        let is_up =
            |node: &TlsServer| node.server.run(&["CLUSTER", "INFO"]).contains("cluster_state:ok");
        eventually(async || nodes.iter().all(is_up)).await;

        let builder = client
            .to(&format!("rediss-cluster://localhost:{}", nodes[0].port))
            .tls_roots(&authority.certificate);
        if second == "other.test" {
            assert_refused(builder, "`tls_server_name`").await;
            continue;
        }
        let near =
            Cache::builder("near").build(builder.connect().await.unwrap().near(Json, 10)).unwrap();
        eventually(async || nodes.iter().any(|node| node.server.info("pubsub_channels") == "1"))
            .await;
        exercise(&near).await;
    }
}

async fn a_sentinel_may_announce_an_ip_address(client: Client) {
    let authority = Identity::authority();
    let start = |config: &str| {
        TlsServer::start(&authority, &authority.issue("localhost"), Clients::Certified, config)
    };
    let primary = start("");
    let own = authority.issue("client");
    let sentinel = start(&format!("sentinel monitor main 127.0.0.1 {} 1", primary.port));
    let builder = client
        .to(&format!("rediss-sentinel://localhost:{}?sentinelServiceName=main", sentinel.port));
    assert_works(
        builder
            .tls_roots(&authority.certificate)
            .tls_client_certificate(&own.certificate, &own.key),
    )
    .await;
}
