//! The statements that add and remove what cascache has in a database.

use std::time::Duration;

use crate::spec::{Spec, arguments, literal};

/// The version of all that is in `sql/`.
pub(crate) const FORMAT: &str = "1";
/// Longer than all the waits for locks together.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);

/// What all namespaces share.
const OBJECTS: &str = concat!(
    include_str!("sql/tables.sql"),
    "\n",
    include_str!("sql/triggers.sql"),
    "\n",
    include_str!("sql/health.sql"),
    "\n",
    include_str!("sql/catch_up.sql"),
    "\n",
    include_str!("sql/upkeep.sql"),
    "\n",
    include_str!("sql/install.sql"),
);

/// One statement, so that it is atomic however it is run.
pub(crate) fn install(specs: &[Spec]) -> String {
    format!(
        include_str!("sql/migration.sql"),
        format = FORMAT,
        functions = OBJECTS.matches("CREATE OR REPLACE FUNCTION cascache.").count(),
        objects = OBJECTS,
        arguments = arguments(specs),
    )
}

/// Removes the triggers of these namespaces, but for those that are to be `kept`.
pub(crate) fn remove(namespace_ids: &[String], kept: &[Spec]) -> String {
    format!(
        include_str!("sql/removal.sql"),
        namespace_ids = array(namespace_ids.iter().cloned()),
        kept = array(kept.iter().map(Spec::id)),
    )
}

fn array(texts: impl Iterator<Item = String>) -> String {
    let literals: Vec<_> = texts.map(|text| literal(&text)).collect();
    format!("ARRAY[{}]::text[]", literals.join(", "))
}
