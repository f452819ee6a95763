use std::any::Any;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use cascache_core::internal::{Follower, FollowingCache, check_key};
use cascache_core::{Error, Followable};

use crate::database::Database;
use crate::spec::{KeySource, Spec, TableName};

/// A table that a cache follows, and which key each of its rows belongs to. From
/// [`Postgres::table`](crate::Postgres::table).
///
/// ```no_run
/// # fn example(postgres: cascache::Postgres) {
/// let users = postgres.table("users").key(["id"]).ignore(["last_seen"]);
/// let seats = postgres.table(r#"sales."Seat""#).key(["hall", "Number"]); // keys are tuples
/// let plans = postgres.table("plans").constant_key("all");
/// # }
/// ```
///
/// Columns go by their exact names, with no quotes. Partitioned tables work; views, foreign tables
/// and tables with `INHERITS` do not.
#[derive(Clone)]
#[must_use]
pub struct Table {
    database: Arc<Database>,
    name: String,
    key: KeySource,
    ignored: BTreeSet<String>,
}

impl Table {
    pub(crate) fn new(database: Arc<Database>, name: &str) -> Self {
        let key = KeySource::Columns(Vec::new());
        Self { database, name: name.to_owned(), key, ignored: BTreeSet::new() }
    }

    /// The columns that hold the cache's key. Several make a tuple, in this order. Each must be an
    /// integer, a `uuid`, `text` or `varchar`. They need not be unique, and a row with a NULL among
    /// them belongs to no key.
    pub fn key(self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { key: KeySource::Columns(columns.into_iter().map(Into::into).collect()), ..self }
    }

    /// Makes every row belong to this one key: for a small table that is cached whole, or for a tag.
    pub fn constant_key(self, key: impl Into<String>) -> Self {
        Self { key: KeySource::Constant(key.into()), ..self }
    }

    /// Columns whose changes do not count, such as `last_seen`. A cached value that has one of them
    /// keeps its old contents.
    pub fn ignore(mut self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        self.ignored.extend(columns.into_iter().map(Into::into));
        self
    }

    fn spec(&self, namespace: &str) -> Result<Spec, Error> {
        let refuse = |problem: &str| {
            Error::bad_option("follows", &format!("names the table `{}`, {problem}", self.name))
        };
        let table = TableName::parse(&self.name).ok_or_else(|| {
            refuse("which is not a name in SQL; write table or schema.table, with \"quotes\" where needed")
        })?;
        let texts = match &self.key {
            KeySource::Columns(columns) if columns.is_empty() => {
                return Err(refuse("but no key; call `key` or `constant_key` on it"));
            }
            KeySource::Constant(key) if check_key(key).is_err() => {
                return Err(refuse("whose `constant_key` must have 1 to 65,535 bytes"));
            }
            KeySource::Columns(columns) => {
                match columns.iter().find(|it| self.ignored.contains(*it)) {
                    Some(column) => {
                        return Err(refuse(&format!("and ignores its key column `{column}`")));
                    }
                    None => &columns[..],
                }
            }
            KeySource::Constant(key) => std::slice::from_ref(key),
        };
        let texts = texts.iter().chain(&self.ignored).map(String::as_str);
        if texts.chain([namespace, &self.name]).any(|text| text.contains('\0')) {
            return Err(refuse("but PostgreSQL takes no zero byte in a name or a namespace"));
        }
        let namespace = namespace.to_owned();
        Ok(Spec { table, namespace, key: self.key.clone(), ignored: self.ignored.clone() })
    }
}

impl Followable for Table {
    fn follow(
        &self,
        all: &[Box<dyn Followable>],
        cache: FollowingCache,
    ) -> Result<Arc<dyn Follower>, Error> {
        let mut specs = Vec::new();
        for table in all {
            let table = (&**table as &dyn Any).downcast_ref::<Self>();
            let Some(table) = table.filter(|it| Arc::ptr_eq(&it.database, &self.database)) else {
                return Err(Error::bad_option(
                    "follows",
                    "names tables of two connections; use clones of one `Postgres`, or give the \
                     other's tables to a cache of tags and make that a source",
                ));
            };
            specs.push(table.spec(cache.gate.scope().namespace())?);
        }
        Ok(self.database.follow(cache, specs))
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("name", &self.name)
            .field("key", &self.key)
            .field("ignored", &self.ignored)
            .finish_non_exhaustive()
    }
}
