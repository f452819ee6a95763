//! `cascache inspect`.

use std::time::Duration;

use cascache_core::Error;
use cascache_core::backend::Token;
use cascache_redis::Redis;
use cascache_redis::operator::{self, Contents, Inspection, Value};
use serde_json::json;

use crate::report::{Report, escape, hex, millis};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shown {
    Value,
    NoValue,
}

pub(crate) async fn run(
    redis: &Redis,
    namespace: &str,
    key: &str,
    shown: Shown,
) -> Result<Report, Error> {
    let record = operator::inspect(redis, namespace, key).await?;
    let (state, meaning) = state(&record);
    let mut report = Report::new(Vec::new(), json!({ "holds": [], "sources": [] }));
    report.field("state", state, format!("{state}: {meaning}"));
    if let Contents::Absent = record.contents {
        return Ok(report);
    }
    report.json["ttl_ms"] = record.ttl.map(millis).into();
    report.line("ttl", record.ttl.map_or("none".into(), |ttl| format!("{ttl:?}")));
    report.field("size", record.size, format!("{} bytes", record.size));
    report.json["server_stamp"] = hex(record.server_stamp).into();
    if let Some(stamp) = record.stamp {
        report.field(
            "stamp",
            hex(stamp),
            format!("{} (the server's: {})", hex(stamp), hex(record.server_stamp)),
        );
    }
    match &record.contents {
        Contents::Absent => {}
        Contents::Unreadable(reason) => report.field("reason", reason.name(), reason.name().into()),
        Contents::Reserved { version, .. } => report.version(*version),
        Contents::Filled(value) => report.value(value, shown),
        Contents::Held(holds) => report.holds(holds),
    }
    Ok(report)
}

/// A stable name for the record's state, and what that means.
fn state(record: &Inspection) -> (&'static str, &'static str) {
    match &record.contents {
        Contents::Absent => ("absent", "the next read loads it"),
        _ if record.stamp == Some(0) && record.is_foreign() => (
            "foreign",
            "written under `allow_stale_after_failover`, and a miss to processes without it",
        ),
        _ if record.is_foreign() => ("foreign", "from before a restart or a failover, so a miss"),
        Contents::Reserved { is_claimed: true, .. } => {
            ("loading", "a version, whose value some process is loading")
        }
        Contents::Reserved { .. } => {
            ("reserved", "a version with no value here, as for a tag or a `Composed` store")
        }
        Contents::Filled(value) if value.sources.iter().any(|source| !source.is_current) => {
            ("outdated", "a source has changed, so a miss")
        }
        Contents::Filled(_) => ("filled", "reads get this value"),
        Contents::Held(_) => ("held", "a write is under way, so reads go to their loaders"),
        Contents::Unreadable(_) => ("unreadable", "the next read deletes it"),
    }
}

impl Report {
    fn line(&mut self, label: &str, text: String) {
        self.lines.push(format!("{label:<8} {text}"));
    }

    fn field(&mut self, name: &str, json: impl Into<serde_json::Value>, text: String) {
        self.json[name] = json.into();
        self.line(name, text);
    }

    fn version(&mut self, version: Token) {
        self.field("version", hex(version.to_bits()), hex(version.to_bits()));
    }

    fn holds(&mut self, holds: &[(Token, Duration)]) {
        let mut all = Vec::new();
        for (writer, left) in holds {
            self.line("hold", format!("by {}, for another {left:?}", hex(writer.to_bits())));
            all.push(json!({ "writer": hex(writer.to_bits()), "expires_in_ms": millis(*left) }));
        }
        self.json["holds"] = all.into();
    }

    fn value(&mut self, value: &Value, shown: Shown) {
        self.version(value.version);
        self.field("schema", value.schema, value.schema.to_string());
        let mut sources = Vec::new();
        for source in &value.sources {
            let verdict = if source.is_current { "current" } else { "changed" };
            self.line(
                "source",
                format!("{verdict}  {}  {}", escape(&source.namespace), escape(&source.key)),
            );
            sources.push(json!({ "namespace": source.namespace, "key": source.key, "current": source.is_current }));
        }
        self.json["sources"] = sources.into();
        if shown == Shown::Value {
            let text = escape(&value.payload);
            self.field("value", text.clone(), text);
        }
    }
}
