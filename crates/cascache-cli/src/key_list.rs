//! The keys that `invalidate` is given, and what Redis has for them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

use cascache_core::Error;
use cascache_core::backend::Scope;
use cascache_core::internal::{check_key, decode_text};
use cascache_redis::{Redis, operator};

use crate::args::usage;
use crate::report::escape;
use crate::spelling::{Cause, guesses};

/// How many keys are asked about at once.
const CHUNK: usize = 1_000;

/// What Redis had for a list of keys, before it was invalidated.
pub(crate) struct Survey {
    /// The keys with a record that the list spells, or that it stands for.
    pub(crate) recorded: BTreeSet<String>,
    /// The keys to invalidate besides those that the list spells.
    pub(crate) meant: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

/// The valid, distinct keys in `arguments`, or else on standard input.
pub(crate) fn read(arguments: Vec<String>) -> Result<BTreeSet<String>, Error> {
    let keys = if arguments.is_empty() || arguments == ["-"] { read_lines()? } else { arguments };
    keys.iter().try_for_each(|key| check_key(key))?;
    Ok(keys.into_iter().collect())
}

fn read_lines() -> Result<Vec<String>, Error> {
    if io::stdin().is_terminal() {
        let _ = writeln!(io::stderr(), "Type one key on each line, and end with Ctrl-D.");
    }
    let cannot_read = |why: &str| usage(&format!("cannot read the keys: {why}"));
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).map_err(|error| cannot_read(&error.to_string()))?;
    let text = decode_text(bytes).ok_or_else(|| {
        cannot_read("they are neither UTF-8 nor UTF-16 with a byte order mark; save them as UTF-8")
    })?;
    // A line that is too long for a key can only be many, with bare CRs between them.
    let lines = text.lines().flat_map(|line| {
        let is_too_long = check_key(line).is_err();
        line.split(move |it| is_too_long && it == '\r')
    });
    Ok(lines.filter(|line| !line.is_empty()).map(str::to_owned).collect())
}

/// Finds which of `keys` have a record. For those with none, it tries what else they may stand for.
pub(crate) async fn survey(
    redis: &Redis,
    namespace: &str,
    keys: &BTreeSet<String>,
) -> Result<Survey, Error> {
    let scope = Scope::new(namespace);
    let mut recorded = with_record(redis, &scope, keys.iter()).await?;
    let mut guessed = BTreeMap::new();
    let mut warnings = Vec::new();
    for line in keys.difference(&recorded) {
        for guess in guesses(line, &scope).into_iter().filter(|it| !keys.contains(&it.key)) {
            guessed.entry(guess.key).or_insert(guess.cause);
        }
        if keys.len() == 1 && Path::new(line).is_file() {
            let name = escape(line);
            warnings
                .push(format!("`{name}` was taken as a key; to read that file, write `< {name}`"));
        }
    }

    let mut counts = BTreeMap::<Cause, usize>::new();
    for key in with_record(redis, &scope, guessed.keys()).await? {
        *counts.entry(guessed[&key]).or_default() += 1;
        recorded.insert(key);
    }
    warnings.extend(counts.into_iter().map(|(cause, count)| {
        let cause = cause.describe();
        format!("some lines have {cause}; the {count} keys that they stand for were included")
    }));
    if keys.is_empty() {
        warnings.push("no keys were given, so nothing was invalidated".into());
    } else if recorded.is_empty() {
        warnings.push(format!(
            "no key had a record in `{}`; if one should be cached, check the namespace, the \
             database in the URL, and how the keys are spelled",
            escape(namespace)
        ));
    }
    // A near node can have a copy of a record that Redis has evicted.
    let has_nodes = !guessed.is_empty() && operator::board(redis, namespace).await?.is_some();
    let meant = guessed.into_keys().filter(|key| has_nodes || recorded.contains(key)).collect();
    Ok(Survey { recorded, meant, warnings })
}

async fn with_record(
    redis: &Redis,
    scope: &Scope,
    keys: impl Iterator<Item = &String>,
) -> Result<BTreeSet<String>, Error> {
    let keys: Vec<_> = keys.map(String::as_str).collect();
    let mut recorded = BTreeSet::new();
    for chunk in keys.chunks(CHUNK) {
        let answers = operator::have_records(redis, scope, chunk).await?;
        let found = chunk.iter().zip(answers).filter(|(_, has_record)| *has_record);
        recorded.extend(found.map(|(key, _)| (*key).to_owned()));
    }
    Ok(recorded)
}
