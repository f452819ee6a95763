//! `cascache doctor`.

mod acl;
mod checks;
mod facts;

use cascache_core::Error;
use cascache_redis::Redis;
use cascache_redis::operator::{self, Console};
use futures_util::future::join_all;
use serde_json::json;

use self::checks::{Finding, Status};
use self::facts::Facts;
use crate::args::Stamps;
use crate::report::{Exit, Report, describe, escape};

type Findings = Vec<(&'static str, Finding)>;

pub(crate) async fn run(redis: &Redis, namespace: &str, stamps: Stamps) -> Report {
    let consoles = match operator::consoles(redis).await {
        Ok(consoles) => consoles,
        Err(error) => {
            return Report {
                json: json!({ "ok": false, "primaries": [] }),
                ..Report::of_error(error)
            };
        }
    };
    let examinations = consoles.into_iter().map(async |mut console| {
        (console.address(), examine(&mut console, namespace, stamps).await)
    });
    let (mut lines, mut primaries, mut exit) = (Vec::new(), Vec::new(), Exit::Done);
    for (address, examined) in join_all(examinations).await {
        let findings = examined.unwrap_or_else(|error| {
            exit = Exit::of(&error);
            vec![("connect", Finding::new(Status::Failure, describe(&error)))]
        });
        lines.push(escape(&address));
        let mut checks = Vec::new();
        for (name, Finding { status, found, cure }) in findings {
            if let (Status::Failure, Exit::Done) = (status, exit) {
                exit = Exit::Failed;
            }
            let and_cure = cure.as_ref().map_or(String::new(), |cure| format!("; {cure}"));
            lines.push(format!(
                "  {:<4}  {name:<10}  {}",
                status.name(),
                escape(format!("{found}{and_cure}"))
            ));
            checks.push(
                json!({ "name": name, "status": status.name(), "found": found, "cure": cure }),
            );
        }
        primaries.push(json!({ "address": address, "checks": checks }));
    }
    let json = json!({ "ok": matches!(exit, Exit::Done), "primaries": primaries });
    Report { exit, ..Report::new(lines, json) }
}

/// Fails if the server cannot be asked at all.
async fn examine(
    console: &mut Console,
    namespace: &str,
    stamps: Stamps,
) -> Result<Findings, Error> {
    let verdict = console.verdict().await;
    let facts = match Facts::gather(console, namespace).await {
        Ok(facts) => facts,
        Err(error) => return Err(verdict.err().unwrap_or(error)),
    };
    let connect = match verdict {
        Ok(()) => Finding::new(Status::Fine, "cascache accepts this server"),
        Err(error) => Finding::new(Status::Failure, describe(&error)),
    };
    Ok(vec![
        ("connect", connect),
        ("version", checks::version(&facts)),
        ("info", checks::info(&facts, stamps)),
        ("scripts", checks::scripts(&facts)),
        ("acl", checks::acl(&facts)),
        ("eviction", checks::eviction(&facts)),
        ("failover", checks::failover(&facts)),
        ("round trip", checks::round_trip(&facts)),
    ])
}
