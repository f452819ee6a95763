//! `cascache invalidate` and `cascache clear`.

use std::collections::BTreeSet;
use std::io::{self, BufRead, IsTerminal, Write};
use std::time::Duration;

use cascache_codecs::Raw;
use cascache_core::internal::check_key;
use cascache_core::{Bytes, Cache, Colocated, Error};
use cascache_redis::{Redis, RedisBuilder, operator};
use serde_json::json;

use crate::args::usage;
use crate::report::{Exit, Report, describe, escape};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

pub(crate) async fn keys(
    builder: RedisBuilder,
    namespace: &str,
    keys: Vec<String>,
) -> Result<Report, Error> {
    let keys = if keys.is_empty() || keys == ["-"] { read_keys()? } else { keys };
    keys.iter().try_for_each(|key| check_key(key))?;
    let keys = Vec::from_iter(BTreeSet::from_iter(keys));
    let failure = match builder.connect().await {
        Err(error) => Some((Exit::of(&error), error.with_unconfirmed_keys(&keys))),
        Ok(redis) => {
            let attempt = cache_on(&redis, namespace)?.invalidate_many(&keys).await;
            finish(&redis, attempt).await.err().map(|error| (Exit::Failed, error))
        }
    };
    let mut unconfirmed =
        failure.as_ref().map_or(Vec::new(), |(_, error)| error.unconfirmed_keys().to_vec());
    unconfirmed.sort_unstable();
    let count = keys.len() - unconfirmed.len();
    let mut lines = vec![format!("invalidated {count} of {} keys", keys.len())];
    lines.extend(unconfirmed.iter().map(|key| format!("unconfirmed {}", escape(key))));
    let report = Report::new(lines, json!({ "invalidated": count, "unconfirmed": unconfirmed }));
    Ok(match failure {
        Some((exit, error)) => Report { error: Some(describe(&error)), exit, ..report },
        None => report,
    })
}

pub(crate) async fn namespace(redis: &Redis, namespace: &str) -> Result<Report, Error> {
    let cache = cache_on(redis, namespace)?;
    let cleared = tokio::select! {
        cleared = async { finish(redis, cache.clear().await).await } => cleared,
        () = show_progress(redis), if io::stderr().is_terminal() => unreachable!("the progress never ends"),
    };
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r\x1b[K");
    }
    let records = operator::cleared(redis);
    let json = json!({ "cleared": cleared.is_ok(), "records": records });
    Ok(match cleared {
        Ok(()) => {
            Report::new(vec![format!("cleared `{}`: {records} records", escape(namespace))], json)
        }
        Err(error) => Report { json, ..Report::of_failure(&describe(&error), Exit::Failed) },
    })
}

fn cache_on(redis: &Redis, namespace: &str) -> Result<Cache<Bytes>, Error> {
    Cache::builder(namespace).build(Colocated::new(operator::records(redis), Raw))
}

/// Gives the retries of a failed `attempt` their time. The error names what is left after that.
async fn finish(redis: &Redis, attempt: Result<(), Error>) -> Result<(), Error> {
    let Err(left) = redis.close().await else { return Ok(()) };
    // The attempt's own message says that it is being retried, which is now over.
    let cause = attempt.as_ref().err().and_then(std::error::Error::source);
    Err(match cause.and_then(|cause| cause.downcast_ref::<Error>()) {
        Some(cause) => left.context(cause.message()),
        None => left,
    })
}

async fn show_progress(redis: &Redis) {
    loop {
        let _ = write!(io::stderr(), "\rclearing: {} records so far", operator::cleared(redis));
        tokio::time::sleep(PROGRESS_EVERY).await;
    }
}

fn read_keys() -> Result<Vec<String>, Error> {
    if io::stdin().is_terminal() {
        let _ = writeln!(io::stderr(), "Type one key on each line, and end with Ctrl-D.");
    }
    let keys = io::stdin().lock().lines().filter(|line| !line.as_ref().is_ok_and(String::is_empty));
    keys.collect::<Result<_, _>>().map_err(|error| usage(&format!("cannot read the keys: {error}")))
}
