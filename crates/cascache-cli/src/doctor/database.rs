//! The checks of a PostgreSQL that caches follow.

use std::collections::BTreeMap;
use std::time::Duration;

use cascache_core::Error;
use cascache_postgres::Postgres;
use cascache_postgres::operator::{self, Installation, Trigger};

use super::finding::{Finding, Findings, failure, fine, warning};

/// A drainer reports every 10 s.
const SILENT_DRAINER: Duration = Duration::from_secs(30);
/// Far beyond the default `log_retention`.
const OLD_LOG: Duration = Duration::from_secs(3_600);

/// Fails if the database cannot be asked at all, or has nothing of cascache's.
pub(super) async fn examine(postgres: &Postgres) -> Result<Findings, Error> {
    let installation = operator::examine(postgres).await?;
    let mut findings = vec![("connect", fine("cascache accepts this database"))];
    findings.extend(installation.triggers.iter().map(|it| ("trigger", trigger(it))));
    let namespaces: BTreeMap<_, _> =
        installation.triggers.iter().map(|it| (&it.namespace, it.last_drained)).collect();
    findings.extend(namespaces.into_iter().map(|(name, last)| ("drainer", drainer(name, last))));
    findings.push(("log", log(&installation)));
    Ok(findings)
}

fn trigger(Trigger { namespace, table, problem, .. }: &Trigger) -> Finding {
    let follows = format!("`{namespace}` follows {table}");
    match problem.as_deref().map(|problem| problem.split_once("; ").unwrap_or((problem, ""))) {
        None => fine(follows),
        Some((problem, cure)) => failure(format!("{follows}, but {problem}"), cure),
    }
}

fn drainer(namespace: &str, last_drained: Option<Duration>) -> Finding {
    match last_drained {
        Some(time) if time < SILENT_DRAINER => fine(format!("`{namespace}` is being drained")),
        _ => warning(
            format!("nobody is draining `{namespace}`, and with no follower at all the log grows"),
            "start the service, or remove its triggers with `cascache uninstall`",
        ),
    }
}

fn log(Installation { log_rows, log_bytes, log_age, .. }: &Installation) -> Finding {
    let age =
        log_age.map_or(String::new(), |age| format!(", the oldest from {} s ago", age.as_secs()));
    let found = format!("{log_rows} rows in {} KiB{age}", log_bytes >> 10);
    if log_age.is_some_and(|age| age > OLD_LOG) {
        warning(found, "only a running follower prunes it; `TRUNCATE cascache.log` is safe too")
    } else {
        fine(found)
    }
}
