//! `cascache uninstall`.

use cascache_core::Error;
use cascache_postgres::operator;
use serde_json::json;

use crate::args::{ConnectionArgs, usage};
use crate::report::{Report, escape};

pub(crate) async fn run(connection: &ConnectionArgs, namespace: &str) -> Result<Report, Error> {
    let missing = || usage("name the database with `--database-url` or `CASCACHE_DATABASE_URL`");
    let postgres = connection.postgres()?.ok_or_else(missing)?;
    let triggers = operator::examine(&postgres).await?.triggers;
    let count = triggers.iter().filter(|trigger| trigger.namespace == namespace).count();
    postgres.uninstall(namespace).await?;
    let line = format!("removed {count} triggers of `{}`", escape(namespace));
    Ok(Report::new(vec![line], json!({ "removed": count })))
}
