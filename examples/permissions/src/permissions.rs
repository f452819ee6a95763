//! Users are members of groups, groups have grants, and a user's rights are derived from both.
//!
//! No write knows whose rights it changes. It names the rows that it has touched, and that is all.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, Changes, Redis};
use sqlx::{PgPool, query, query_as, query_scalar};

const CAPACITY: usize = 100_000;

pub type Rights = BTreeSet<String>;

#[derive(Clone)]
pub struct Permissions {
    pool: PgPool,
    /// The groups of each user.
    users: Cache<Vec<i64>, i64>,
    /// The grants of each group.
    groups: Cache<Vec<String>, i64>,
    rights: Cache<Rights, i64>,
}

impl Permissions {
    pub fn new(pool: PgPool, redis: &Redis) -> Result<Self> {
        let users = Cache::builder("user").build(redis.near(Json, CAPACITY))?.keyed();
        let groups = Cache::builder("group").build(redis.near(Json, CAPACITY))?.keyed();
        let rights = Cache::builder("rights").source(&users).source(&groups);
        Ok(Self { pool, users, groups, rights: rights.build(redis.near(Json, CAPACITY))?.keyed() })
    }

    pub async fn rights(&self, user: i64) -> Result<Rights> {
        let derived = self.rights.get_or_derive(&user, async |sources| {
            let groups = sources.get_or_load(&self.users, &user, || self.groups_of(user)).await?;
            let grants = sources.get_or_load_many(&self.groups, &groups, |ids| self.grants_of(ids));
            Ok(grants.await?.into_values().flatten().collect())
        });
        derived.await
    }

    /// Moves all the members of one group to another.
    pub async fn move_members(&self, from: i64, to: i64) -> Result<()> {
        let (mut tx, mut changes) = (self.pool.begin().await?, Changes::new());
        let leave = query_scalar("DELETE FROM members WHERE group_id = $1 RETURNING user_id");
        let users: Vec<i64> = leave.bind(from).fetch_all(&mut *tx).await?;
        let join = query("INSERT INTO members SELECT unnest($1), $2 ON CONFLICT DO NOTHING");
        join.bind(&users).bind(to).execute(&mut *tx).await?;
        changes.add_many(&self.users, &users);
        Ok(changes.commit(|| tx.commit()).await?)
    }

    /// Takes a permission from every group that has it.
    pub async fn revoke(&self, permission: &str) -> Result<()> {
        let (mut tx, mut changes) = (self.pool.begin().await?, Changes::new());
        let revoke = query_scalar("DELETE FROM grants WHERE permission = $1 RETURNING group_id");
        let groups: Vec<i64> = revoke.bind(permission).fetch_all(&mut *tx).await?;
        changes.add_many(&self.groups, &groups);
        Ok(changes.commit(|| tx.commit()).await?)
    }

    /// Deletes a group with its members and its grants.
    pub async fn delete_group(&self, group: i64) -> Result<()> {
        let (mut tx, mut changes) = (self.pool.begin().await?, Changes::new());
        let leave = query_scalar("DELETE FROM members WHERE group_id = $1 RETURNING user_id");
        let users: Vec<i64> = leave.bind(group).fetch_all(&mut *tx).await?;
        query("DELETE FROM grants WHERE group_id = $1").bind(group).execute(&mut *tx).await?;
        changes.add_many(&self.users, &users);
        changes.add(&self.groups, &group);
        Ok(changes.commit(|| tx.commit()).await?)
    }

    pub async fn add_member(&self, group: i64, user: i64) -> Result<()> {
        let join = query("INSERT INTO members VALUES ($1, $2) ON CONFLICT DO NOTHING");
        self.users.write_with(&user, || join.bind(user).bind(group).execute(&self.pool)).await?;
        Ok(())
    }

    pub async fn grant(&self, group: i64, permission: &str) -> Result<()> {
        let grant = query("INSERT INTO grants VALUES ($1, $2) ON CONFLICT DO NOTHING");
        self.groups
            .write_with(&group, || grant.bind(group).bind(permission).execute(&self.pool))
            .await?;
        Ok(())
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
