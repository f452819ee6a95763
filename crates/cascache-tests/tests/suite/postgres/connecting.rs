//! Passwords, TLS and runtimes.

use cascache::{Cache, ErrorKind, MemoryStore, Postgres};
use cascache_testkit::servers;

use super::{Process, fill, patient, shop};
use crate::rig::{assert_says, eventually};
use crate::tls_server::Identity;

fn restart_with_rules(server: &servers::Postgres, rules: &str) {
    server.write_file("pg_hba.conf", &format!("host all admin all trust\n{rules}\n"));
    server.stop();
    server.resume();
}

#[tokio::test]
async fn passwords_work_and_never_show() {
    let server = shop();
    server.run("ALTER ROLE app PASSWORD 'hunter2@'");
    restart_with_rules(&server, "host all app all scram-sha-256");
    let url = |password| server.url().replace("app@", &format!("app{password}@"));

    let builder = patient(&url(":hunter2%40"));
    let shown = format!("{builder:?}");
    let postgres = builder.connect().await.unwrap();
    assert!(!format!("{shown} {postgres:?} {:?}", postgres.table("items")).contains("hunter2"));
    for password in ["", ":hunter2"] {
        let refused = patient(&url(password)).connect().await;
        assert!(!format!("{refused:?}").contains("hunter2"));
        assert_says(refused, ErrorKind::Denied, "check the user and password");
    }
    let other_database = format!("{}_typo", url(":hunter2%40"));
    assert_says(patient(&other_database).connect().await, ErrorKind::Config, "postgres_typo");
    server.stop();
    assert_says(
        patient(&url("")).connect().await,
        ErrorKind::Unavailable,
        "check that it is running",
    );
}

#[tokio::test]
async fn each_sslmode_checks_what_it_does_for_psql() {
    let server = shop();
    assert_says(
        patient(&format!("{}?sslmode=require", server.url())).connect().await,
        ErrorKind::Config,
        "does not support TLS",
    );
    let authority = Identity::authority();
    let own = authority.issue("localhost");
    server.run("ALTER ROLE app PASSWORD 'secret'");
    server.write_file("server.crt", &own.certificate);
    server.write_file("server.key", &own.key);
    server.write_file("root.crt", &authority.certificate);
    server.configure("ssl = on\nssl_ca_file = 'root.crt'");
    restart_with_rules(&server, "hostssl all app all scram-sha-256");

    let files =
        [&authority, &Identity::authority(), &own, &authority.issue("app")].map(Identity::file);
    let [trusted, other, pinned, client] = files.each_ref().map(|file| file.path().display());
    let url = |host: &str, query: &str| {
        format!("postgresql://app:secret@{host}:{}/postgres?{query}", server.port())
    };
    for (host, query, refusal) in [
        ("127.0.0.1", String::new(), None),
        ("127.0.0.1", "sslmode=require&channel_binding=require&pgbouncer=true".into(), None),
        ("127.0.0.1", format!("sslmode=verify-ca&sslrootcert={trusted}"), None),
        ("localhost", format!("sslmode=verify-full&sslrootcert={trusted}"), None),
        ("localhost", format!("sslmode=verify-full&sslrootcert={pinned}"), None),
        ("127.0.0.1", format!("sslmode=verify-full&sslrootcert={trusted}"), Some("certificate")),
        ("localhost", format!("sslmode=require&sslrootcert={other}"), Some("`sslrootcert`")),
        ("localhost", "sslmode=verify-full".into(), Some("`sslrootcert`")),
        ("localhost", "sslrootcert=system".into(), Some("`sslrootcert`")),
        ("localhost", "sslmode=verify-ca&sslrootcert=/nowhere".into(), Some("/nowhere")),
        ("localhost", "sslmode=disable".into(), Some("may want TLS")),
    ] {
        let error = patient(&url(host, &query)).connect().await.err().map(|it| it.to_string());
        let is_as_expected = match (&error, refusal) {
            (Some(error), Some(words)) => error.contains(words),
            (error, refusal) => error.is_none() && refusal.is_none(),
        };
        assert!(is_as_expected, "{host} {query}: {error:?}");
    }

    restart_with_rules(&server, "hostssl all app all trust clientcert=verify-ca");
    assert_says(
        patient(&url("localhost", "")).connect().await,
        ErrorKind::Denied,
        "client certificate",
    );
    let process = Process::of_items(patient(&url("localhost", &format!("sslcert={client}")))).await;
    assert_eq!(
        process.ended_by(async || server.run_as_admin("DELETE FROM items WHERE id = 1")).await,
        [1]
    );
}

#[tokio::test]
async fn a_table_is_looked_for_where_the_url_says() {
    let server = shop();
    server.run(r#"CREATE SCHEMA "Shop"; CREATE TABLE "Shop".items (id int)"#);
    for query in ["schema=Shop", "options=-c%20search_path%3D%22Shop%22"] {
        let process = Process::of_items(patient(&format!("{}?{query}", server.url()))).await;
        let write =
            async || server.run(r#"DELETE FROM items; INSERT INTO "Shop".items VALUES (3)"#);
        assert_eq!(process.ended_by(write).await, [3]);
    }
}

#[tokio::test]
async fn a_service_starts_while_the_database_is_down_and_leaves_no_session_behind() {
    let server = shop();
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'cascache'";
    drop(Process::of_items(patient(&server.url())).await);
    eventually(async || server.run(sessions) == "0").await;

    server.stop();
    let postgres = patient(&server.url()).connect_lazy().unwrap();
    let cache = Cache::builder("item").follows(postgres.table("items").key(["id"]));
    let cache = cache.build(MemoryStore::new(10)).unwrap();
    assert_eq!(cache.get("1").await.unwrap(), None);
    server.resume();
    eventually(async || postgres.sync().await.is_ok()).await;
    fill(&cache, "1").await;
}

#[test]
fn it_serves_other_executors_while_its_runtime_runs() {
    let server = shop();
    assert_says(
        Postgres::builder(&server.url()).connect_lazy(),
        ErrorKind::Config,
        "Tokio runtime",
    );
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let process = runtime.block_on(Process::of_items(patient(&server.url())));
    futures_executor::block_on(async {
        process.postgres.install().await.unwrap();
        assert_eq!(
            process.ended_by(async || server.run("DELETE FROM items WHERE id = 1")).await,
            [1]
        );
    });
    drop(runtime);
    futures_executor::block_on(async {
        assert_says(process.postgres.sync().await, ErrorKind::Closed, "runtime");
        process.assert_stores_nothing().await;
    });
}
