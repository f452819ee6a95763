//! `cascache invalidate` and `cascache clear`.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use cascache_codecs::Raw;
use cascache_core::{Bytes, Cache, Colocated, Error};
use cascache_redis::{Redis, RedisBuilder, operator};
use serde_json::json;

use crate::key_list::{self, Survey};
use crate::report::{Exit, Report, describe, escape};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

pub(crate) async fn keys(
    builder: RedisBuilder,
    namespace: &str,
    keys: Vec<String>,
) -> Result<Report, Error> {
    let keys = key_list::read(keys)?;
    let redis = match builder.connect().await {
        Ok(redis) => redis,
        Err(error) => {
            let exit = Exit::of(&error);
            return Ok(Report { exit, ..report(&keys, Err(error.with_unconfirmed_keys(&keys))) });
        }
    };
    let survey = key_list::survey(&redis, namespace, &keys).await;
    let meant = survey.iter().flat_map(|survey| &survey.meant);
    let all: Vec<_> = keys.iter().chain(meant).cloned().collect();
    let attempt = cache_on(&redis, namespace)?.invalidate_many(&all).await;
    let outcome = finish(&redis, attempt).await;

    let is_confirmed = outcome.is_ok();
    let mut report = report(&keys, outcome);
    match survey {
        Ok(Survey { recorded, warnings, .. }) => {
            report.lines.extend(is_confirmed.then(|| format!("{} had a record", recorded.len())));
            report.json["had_record"] = recorded.len().into();
            report.warnings = warnings;
        }
        Err(error) => {
            let cause = escape(describe(&error));
            report.warnings.push(format!("cannot tell which keys had a record: {cause}"));
        }
    }
    Ok(report)
}

fn report(keys: &BTreeSet<String>, outcome: Result<(), Error>) -> Report {
    let unconfirmed = outcome.as_ref().err().map_or(&[][..], Error::unconfirmed_keys);
    let unconfirmed: BTreeSet<_> = unconfirmed.iter().cloned().collect();
    let count = keys.difference(&unconfirmed).count();
    let mut lines = vec![format!("invalidated {count} of {} keys", keys.len())];
    lines.extend(unconfirmed.iter().map(|key| format!("unconfirmed {}", escape(key))));
    let report = Report::new(lines, json!({ "invalidated": count, "unconfirmed": unconfirmed }));
    match outcome {
        Ok(()) => report,
        Err(error) => Report { error: Some(describe(&error)), exit: Exit::Failed, ..report },
    }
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
            let line = format!("cleared `{}`: {records} records", escape(namespace));
            let doubt = "it had no record; check the namespace, and the database in the URL";
            let warnings = Vec::from_iter((records == 0).then(|| doubt.to_owned()));
            Report { warnings, ..Report::new(vec![line], json) }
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
