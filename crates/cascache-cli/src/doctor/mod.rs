//! `cascache doctor`.

mod acl;
mod checks;
mod database;
mod facts;
mod finding;

use cascache_core::Error;
use cascache_postgres::Postgres;
use cascache_redis::Redis;
use cascache_redis::operator::{self, Console};
use futures_util::future::join_all;
use serde_json::{Value, json};

use self::facts::Facts;
use self::finding::{Finding, Findings, Status};
use crate::args::{ConnectionArgs, Stamps};
use crate::report::{Exit, Report, describe, escape};

pub(crate) async fn run(connection: &ConnectionArgs, namespace: &str) -> Result<Report, Error> {
    let postgres = connection.postgres()?;
    let mut report = Report::new(Vec::new(), json!({ "primaries": [] }));
    if connection.names_redis() || postgres.is_none() {
        let redis = connection.builder()?.connect_lazy()?;
        add_redis(&mut report, &redis, namespace, connection.stamps()).await;
    }
    if let Some(postgres) = postgres {
        add_database(&mut report, &postgres).await;
    }
    report.json["ok"] = matches!(report.exit, Exit::Done).into();
    Ok(report)
}

async fn add_redis(report: &mut Report, redis: &Redis, namespace: &str, stamps: Stamps) {
    let consoles = match operator::consoles(redis).await {
        Ok(consoles) => consoles,
        Err(error) => {
            report.exit = Exit::of(&error);
            report.error = Some(describe(&error));
            return;
        }
    };
    let examinations = consoles.into_iter().map(async |mut console| {
        (console.address(), examine(&mut console, namespace, stamps).await)
    });
    let examined = join_all(examinations).await.into_iter();
    let primaries = examined.map(|(address, findings)| add_server(report, &address, findings));
    report.json["primaries"] = primaries.collect();
}

async fn add_database(report: &mut Report, postgres: &Postgres) {
    let address = cascache_postgres::operator::address(postgres);
    report.json["database"] = add_server(report, address, database::examine(postgres).await);
}

/// Adds the lines of one server, and returns its JSON.
fn add_server(report: &mut Report, address: &str, examined: Result<Findings, Error>) -> Value {
    let findings = examined.unwrap_or_else(|error| {
        report.exit = Exit::of(&error);
        vec![("connect", Finding::new(Status::Failure, describe(&error)))]
    });
    report.lines.push(escape(address));
    let mut checks = Vec::new();
    for (name, Finding { status, found, cure }) in findings {
        if let (Status::Failure, Exit::Done) = (status, report.exit) {
            report.exit = Exit::Failed;
        }
        let and_cure = cure.as_ref().map_or(String::new(), |cure| format!("; {cure}"));
        let text = escape(format!("{found}{and_cure}"));
        report.lines.push(format!("  {:<4}  {name:<10}  {text}", status.name()));
        checks.push(json!({ "name": name, "status": status.name(), "found": found, "cure": cure }));
    }
    json!({ "address": address, "checks": checks })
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
