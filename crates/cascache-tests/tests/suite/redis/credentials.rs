//! Passwords that change while a connection lives.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use cascache::client::fred_v10::Fred;
use cascache::codec::Json;
use cascache::{Cache, Credentials, ErrorKind};
use cascache_testkit::servers::{Cluster, Server};
use fred::types::config::CredentialProvider;

use super::{cache_on, exercise};
use crate::rig::{Client, PATIENCE, assert_says, eventually, for_each_client};

for_each_client!(
    each_new_connection_asks_for_credentials,
    a_live_connection_logs_in_again,
    a_callback_that_fails_is_named,
    a_password_may_expire_under_a_live_connection,
);

fn set_password(server: &Server, user: &str, password: &str) {
    server.run(&[
        "ACL",
        "SETUSER",
        user,
        "reset",
        "on",
        &format!(">{password}"),
        "~*",
        "&*",
        "+@all",
    ]);
}

async fn each_new_connection_asks_for_credentials(client: Client) {
    let cluster = Cluster::start();
    let turn = Arc::new(AtomicU32::new(0));
    let rotate = || {
        let password = format!("token-{}", turn.fetch_add(1, SeqCst) + 1);
        for server in cluster.primaries() {
            server.run(&["ACL", "SETUSER", "default", "off"]);
            set_password(server, "app", &password);
            server.run(&["CLIENT", "KILL", "USER", "app"]);
        }
    };
    rotate();
    let current = Arc::clone(&turn);
    let builder = client.to(&cluster.url().replace("//", "//app@")).credentials(move || {
        std::future::ready(Ok::<_, std::io::Error>(Credentials::new(format!(
            "token-{}",
            current.load(SeqCst)
        ))))
    });
    let redis = builder.connect().await.unwrap();
    rotate();
    let near = Cache::builder("near").build(redis.near(Json, 10)).unwrap();
    eventually(async || cluster.primaries().iter().any(|it| it.info("pubsub_channels") == "1"))
        .await;
    exercise(&near).await;
    assert!(!format!("{redis:?} {:?}", Credentials::new("token-1")).contains("token-"));
}

/// Each turn has a user of its own, so the server shows whose credentials a socket has.
async fn a_live_connection_logs_in_again(client: Client) {
    let server = Server::with_config("user default off");
    let turn = Arc::new(AtomicU32::new(1));
    set_password(&server, "user-1", "token");
    let current = Arc::clone(&turn);
    let asked = Arc::new(AtomicU32::new(0));
    let count = Arc::clone(&asked);
    let builder = client.to(&server.url()).credentials(move || {
        count.fetch_add(1, SeqCst);
        let credentials = Credentials::new("token").expires_in(Duration::from_millis(400));
        std::future::ready(match current.load(SeqCst) {
            2 => Err("the token service is down"),
            turn => Ok(credentials.username(format!("user-{turn}"))),
        })
    });
    let near =
        Cache::builder("near").build(builder.connect().await.unwrap().near(Json, 10)).unwrap();
    let sockets_of = |user: &str, kind: &str| -> Vec<String> {
        let sockets = server.run(&["CLIENT", "LIST", "TYPE", kind]);
        let own = sockets.lines().filter(|line| line.contains(&format!(" user={user} ")));
        own.map(|line| line.split(' ').next().unwrap().to_owned()).collect()
    };
    eventually(async || sockets_of("user-1", "pubsub").len() == 1).await;
    let socket = sockets_of("user-1", "normal").remove(0);

    // Neither a callback that fails nor a login that is refused costs the connection.
    for failing in [2, 3] {
        turn.store(failing, SeqCst);
        let before = asked.load(SeqCst);
        eventually(async || asked.load(SeqCst) > before + 3).await;
        near.get("k").await.unwrap();
    }
    set_password(&server, "user-3", "token");
    eventually(async || {
        sockets_of("user-3", "normal").contains(&socket)
            && sockets_of("user-3", "pubsub").len() == 1
    })
    .await;
    server.run(&["ACL", "DELUSER", "user-1"]);
    exercise(&near).await;
}

async fn a_callback_that_fails_is_named(client: Client) {
    let server = Server::with_config("requirepass right");
    let to = || client.to(&server.url());
    let failing = to().credentials(async || Err("no role")).connect().await;
    assert_says(failing, ErrorKind::Unavailable, "the `credentials` callback failed: no role");
    let panicking =
        to().credentials(async || -> Result<_, &str> { panic!("a bug") }).connect().await;
    assert_says(panicking, ErrorKind::Unavailable, "callback panicked");
    let stuck = to()
        .credentials(std::future::pending::<Result<_, &str>>)
        .connect_timeout(Duration::from_millis(50));
    assert_says(stuck.connect().await, ErrorKind::Timeout, "callback took longer");
    let wrong =
        to().credentials(async || Ok::<_, &str>(Credentials::new("hunter2"))).connect().await;
    assert!(!format!("{wrong:?}").contains("hunter2"));
    assert_says(wrong, ErrorKind::Denied, "the `credentials` callback returns");
}

async fn a_password_may_expire_under_a_live_connection(client: Client) {
    let server = Server::start();
    let cluster = Cluster::start();
    for (url, servers) in
        [(server.url(), std::slice::from_ref(&server)), (cluster.url(), cluster.primaries())]
    {
        servers.iter().for_each(|server| set_password(server, "app", "old"));
        let redis = client.connect(&url.replace("//", "//app:old@")).await;
        for server in servers {
            server.run(&["ACL", "SETUSER", "app", "resetpass", ">new"]);
        }
        exercise(&cache_on(&redis)).await;
    }
}

#[derive(Debug)]
struct Provider;

#[async_trait::async_trait]
impl CredentialProvider for Provider {
    async fn fetch(
        &self,
        _: Option<&fred::prelude::Server>,
    ) -> Result<(Option<String>, Option<String>), fred::error::Error> {
        Ok((None, Some("secret".into())))
    }

    fn refresh_interval(&self) -> Option<Duration> {
        Some(PATIENCE * 9)
    }
}

#[tokio::test]
async fn the_credential_provider_of_fred_leaves_no_task_behind() {
    let server = Server::with_config("requirepass secret");
    let config = fred::prelude::Config::from_url(&server.url()).unwrap();
    let config = fred::prelude::Config { credential_provider: Some(Arc::new(Provider)), ..config };
    let own = fred::clients::Client::new(config, None, None, None);
    exercise(&cache_on(&Fred::configured_like(&own).timeout(PATIENCE).connect().await.unwrap()))
        .await;
    eventually(async || tokio::runtime::Handle::current().metrics().num_alive_tasks() == 0).await;
}
