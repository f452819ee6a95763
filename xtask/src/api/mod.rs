//! Checks that the test of auto traits names every public type and every public future.

mod items;

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Result, ensure};

use self::items::Kind;
use crate::shell::root;

const TEST: &str = "crates/cascache-tests/tests/auto_traits";

pub(crate) fn check() -> Result<()> {
    let items = items::list()?;
    let types = named_in("types.rs", "::<")?;
    let functions = named_in("futures.rs", "(")?;

    let mut problems = Vec::new();
    for (path, kind) in &items {
        match kind {
            Kind::Type if !types.contains(path) => {
                problems.push(format!("add to types.rs:    all::<{path}>();"));
            }
            Kind::Function if !functions.contains(path) => {
                problems.push(format!("add to futures.rs:  send({path}(..));"));
            }
            _ => {}
        }
    }
    // This also fails if rustdoc has changed its format, and so nothing was listed.
    for path in types.union(&functions).filter(|path| !items.contains_key(*path)) {
        problems.push(format!("not found in the API: {path}"));
    }
    ensure!(
        problems.is_empty(),
        "{TEST} must name the whole API:\n  {}\n\
         Each file says how to write its lines. A new crate must be a dev-dependency of cascache-tests.",
        problems.join("\n  ")
    );
    eprintln!("The test of auto traits names all {} types and futures.", items.len());
    Ok(())
}

/// The paths into our crates that come right after an `opening` in `file`, outside comments.
fn named_in(file: &str, opening: &str) -> Result<BTreeSet<String>> {
    let source = fs::read_to_string(root().join(TEST).join(file))?;
    let code = source.lines().filter_map(|line| line.split("//").next());
    let code: String = code.flat_map(str::split_whitespace).collect();
    let is_in_path = |c: char| c.is_alphanumeric() || c == '_' || c == ':';
    let paths = code.split(opening).filter_map(|rest| rest.split(|c| !is_in_path(c)).next());
    let own = paths.filter(|path| path.starts_with("cascache"));
    Ok(own.map(|path| path.trim_end_matches(':').to_owned()).collect())
}
