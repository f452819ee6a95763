//! Users are members of groups, groups have grants, and a user's rights are derived from both.
//!
//! No write knows what is cached. The caches follow their tables, so they also see cascades, other
//! services, and SQL that is run by hand.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, Postgres, Redis};
use sqlx::postgres::PgArguments;
use sqlx::query::Query;
use sqlx::{PgPool, query, query_as, query_scalar};

const CAPACITY: usize = 100_000;

pub type Rights = BTreeSet<String>;

#[derive(Clone)]
pub struct Permissions {
    pool: PgPool,
    postgres: Postgres,
    /// The groups of each user.
    users: Cache<Vec<i64>, i64>,
    /// The grants of each group.
    groups: Cache<Vec<String>, i64>,
    rights: Cache<Rights, i64>,
}

impl Permissions {
    pub fn new(pool: PgPool, postgres: Postgres, redis: &Redis) -> Result<Self> {
        let users = Cache::builder("user")
            .follows(postgres.table("members").key(["user_id"]))
            .build(redis.near(Json, CAPACITY))?
            .keyed();
        let groups = Cache::builder("group")
            .follows(postgres.table("grants").key(["group_id"]))
            .build(redis.near(Json, CAPACITY))?
            .keyed();
        let rights = Cache::builder("rights")
            .source(&users)
            .source(&groups)
            .build(redis.near(Json, CAPACITY))?
            .keyed();
        Ok(Self { pool, postgres, users, groups, rights })
    }

    pub async fn rights(&self, user: i64) -> Result<Rights> {
        let derived = self.rights.get_or_derive(&user, async |sources| {
            let groups = sources.get_or_load(&self.users, &user, || self.groups_of(user)).await?;
            let grants = sources.get_or_load_many(&self.groups, &groups, |ids| self.grants_of(ids));
            Ok(grants.await?.into_values().flatten().collect())
        });
        derived.await
    }

    pub async fn create_group(&self, group: i64) -> Result<()> {
        self.write(query("INSERT INTO groups VALUES ($1) ON CONFLICT DO NOTHING").bind(group)).await
    }

    /// Its members and its grants go with it, by a cascade.
    pub async fn delete_group(&self, group: i64) -> Result<()> {
        self.write(query("DELETE FROM groups WHERE id = $1").bind(group)).await
    }

    pub async fn add_member(&self, group: i64, user: i64) -> Result<()> {
        let join = query("INSERT INTO members VALUES ($1, $2) ON CONFLICT DO NOTHING");
        self.write(join.bind(user).bind(group)).await
    }

    /// Moves all the members of one group to another.
    pub async fn move_members(&self, from: i64, to: i64) -> Result<()> {
        let move_all = query(
            "WITH gone AS (DELETE FROM members WHERE group_id = $1 RETURNING user_id)
             INSERT INTO members SELECT user_id, $2 FROM gone ON CONFLICT DO NOTHING",
        );
        self.write(move_all.bind(from).bind(to)).await
    }

    pub async fn grant(&self, group: i64, permission: &str) -> Result<()> {
        let grant = query("INSERT INTO grants VALUES ($1, $2) ON CONFLICT DO NOTHING");
        self.write(grant.bind(group).bind(permission)).await
    }

    /// Takes a permission from every group that has it.
    pub async fn revoke(&self, permission: &str) -> Result<()> {
        self.write(query("DELETE FROM grants WHERE permission = $1").bind(permission)).await
    }

    /// Once this has returned, the very next read on any instance sees the write. Without the `sync`,
    /// that would take a moment.
    async fn write(&self, statement: Query<'_, sqlx::Postgres, PgArguments>) -> Result<()> {
        statement.execute(&self.pool).await?;
        Ok(self.postgres.sync().await?)
    }

    /// How many reads of rights this instance has answered from its own memory.
    pub fn local_hits(&self) -> u64 {
        self.rights.stats().local_hits
    }

    async fn groups_of(&self, user: i64) -> sqlx::Result<Vec<i64>> {
        query_scalar("SELECT group_id FROM members WHERE user_id = $1")
            .bind(user)
            .fetch_all(&self.pool)
            .await
    }

    /// A group with no grants gets an empty list, so that it is cached too.
    async fn grants_of(&self, groups: Vec<i64>) -> sqlx::Result<HashMap<i64, Vec<String>>> {
        let grants = query_as(
            "SELECT id, array(SELECT permission FROM grants WHERE group_id = id) FROM unnest($1) id",
        );
        Ok(grants.bind(groups).fetch_all(&self.pool).await?.into_iter().collect())
    }
}
