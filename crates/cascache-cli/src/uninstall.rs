//! `cascache uninstall`.

use cascache_core::Error;
use cascache_postgres::operator::{self, Trigger};
use serde_json::json;

use crate::args::{ConnectionArgs, usage};
use crate::report::{Report, escape};

pub(crate) async fn run(connection: &ConnectionArgs, namespace: &str) -> Result<Report, Error> {
    let missing = || usage("name the database with `--database-url` or `CASCACHE_DATABASE_URL`");
    let postgres = connection.postgres()?.ok_or_else(missing)?;
    let triggers = if operator::is_installed(&postgres).await? {
        operator::examine(&postgres).await?.triggers
    } else {
        Vec::new()
    };
    let count = triggers.iter().filter(|trigger| trigger.namespace == namespace).count();
    postgres.uninstall(namespace).await?;

    let noun = if count == 1 { "trigger" } else { "triggers" };
    let line = format!("removed {count} {noun} of `{}`", escape(namespace));
    let warnings = Vec::from_iter((count == 0).then(|| what_is_there(&triggers)));
    Ok(Report { warnings, ..Report::new(vec![line], json!({ "removed": count })) })
}

/// For one who has misspelt the namespace, or named a table.
fn what_is_there(triggers: &[Trigger]) -> String {
    let describe = |it: &Trigger| format!("`{}` (on {})", escape(&it.namespace), escape(&it.table));
    match &triggers.iter().map(describe).collect::<Vec<_>>()[..] {
        [] => "no cache follows this database, so there is nothing to remove".into(),
        all => format!("name the namespace of a cache; these have triggers: {}", all.join(", ")),
    }
}
