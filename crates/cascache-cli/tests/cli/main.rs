//! The tool as a user runs it, against real servers.

mod database;
mod doctor;
mod inspect;
mod invalidate;
mod key_lists;
#[path = "../../../cascache-tests/tests/suite/tls_server.rs"]
#[expect(dead_code, reason = "the other suite uses the rest")]
mod tls_server;
mod usage;

use std::convert::Infallible;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use cascache_codecs::Utf8;
use cascache_core::Cache;
use cascache_redis::Redis;
use serde_json::Value;

/// What a run has printed, and its exit code.
#[derive(Debug)]
struct Run {
    code: i32,
    out: String,
    err: String,
}

impl Run {
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{self:?}"))
    }
}

fn command(url: &str, args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cascache"));
    command
        .env("REDIS_URL", url)
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

fn run_with_input(command: &mut Command, input: &[u8]) -> Run {
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    Run { code: output.status.code().unwrap(), out, err }
}

fn cascache(url: &str, args: &[&str]) -> Run {
    run_with_input(&mut command(url, args), b"")
}

async fn connect(url: &str) -> Redis {
    Redis::builder(url).timeout(Duration::from_secs(30)).connect().await.unwrap()
}

async fn store(url: &str, namespace: &str) -> Cache<String> {
    Cache::builder(namespace).build(connect(url).await.store(Utf8)).unwrap()
}

async fn load(cache: &Cache<String>, key: &str, row: &str) -> String {
    cache.get_or_load(key, async || Ok::<_, Infallible>(row.to_owned())).await.unwrap()
}

/// Reads `key` until `near` answers from its own memory.
async fn copy(near: &Cache<String>, key: &str, row: &str) {
    let before = near.stats().local_hits;
    while near.stats().local_hits == before {
        load(near, key, row).await;
    }
}
