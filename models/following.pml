/* Following a database: one cached key, its writer, a writer of another row, two instances that share
 * a store, and one fault.
 * Property: a read that starts `max_lag` after the commit, or after a `sync` that came after it, never
 * yields the old row.
 * Each BREAK_* macro removes one rule; `cargo xtask model` shows that every one is needed.
 * Either instance may drain at any time, or stall for good, which covers every takeover. That an
 * invalidation reaches every copy is shown by protocol.pml. Time moves in steps of `max_lag`.
 * Names in brackets are files in crates/cascache-postgres/src, or in core's follow/. */
#define OLD 1
#define NEW 2
/* The transactions, as bits of a snapshot. OURS writes the key's row, and has the lower id. */
#define OURS 1
#define OTHER 2
#define covers(one, other) (((one) & (other)) == (other))

/* The database. The log has OURS if the trigger was on and the row has not been pruned. */
byte committed, logged, pruned, epoch = 1;
bool is_healthy = true;

/* The store. Zero means absent. */
byte version = 1, value = OLD, minted = 1;
byte cursor, cursor_epoch = 1;

/* Instance 0 may hit while `now` is below this. It is the one that reads and syncs. */
byte now, open_until = 1;
byte rounds_begun, latest_caught_up;
bool must_see_new;

active proctype writers() {
  if
  :: committed = OTHER
  :: /* A backup is restored, in whose history the ids are used again. */
     atomic { cursor = OURS | OTHER; epoch++ }
  :: skip
  fi;
  atomic { logged = is_healthy; committed = committed | OURS }
}

active proctype fault() {
  if
  :: /* The trigger is off for a while. [sql/catch_up.sql] */
     atomic { is_healthy = false; epoch++ }
     atomic { is_healthy = true; epoch++ }
  :: /* Pruning. [sql/upkeep.sql] */
     atomic { pruned = committed; logged = logged & ~pruned }
  :: /* The cursor is evicted. */
     atomic { cursor = 0; cursor_epoch = 0 }
  fi
}

/* One round. [follower/task.rs] */
inline catch_up() {
  atomic { began = now * (me == 0); rounds_begun = rounds_begun + (me == 0); round = rounds_begun * (me == 0) }
  atomic { since = cursor; since_epoch = cursor_epoch }
  /* One statement. [log.rs] */
  atomic {
    present = committed; present_epoch = epoch; counts = is_healthy;
#ifdef BREAK_HEALTH
    counts = true;
#endif
#ifdef BREAK_CURSOR_IS_A_SNAPSHOT
    since = (since & OTHER -> OURS | OTHER : since);
#endif
#ifdef BREAK_EPOCH
    since_epoch = (since_epoch -> present_epoch : 0);
#endif
#ifdef BREAK_TAKEOVER_FROM_THE_SHARED_CURSOR
    since = (me == 1 -> present : since);
#endif
    must_invalidate = (logged & ~since) || since_epoch != present_epoch;
#ifndef BREAK_PRUNE_MARK
    must_invalidate = must_invalidate || !covers(since, pruned);
#endif
    since = 0; since_epoch = 0
  }
  if
  :: !counts
  :: counts -> /* Drain. */
#ifdef BREAK_CURSOR_MOVES_LAST
     atomic { cursor = present; cursor_epoch = present_epoch }
#endif
     atomic { if :: must_invalidate -> version = 0; value = 0 :: else fi }
     atomic { cursor = present; cursor_epoch = present_epoch }
  :: counts -> /* Watch. */
#ifdef BREAK_WATCHER_AWAITS_THE_SNAPSHOT
     counts = cursor_epoch == present_epoch
#else
#ifdef BREAK_WATCHER_AWAITS_THE_EPOCH
     counts = covers(cursor, present)
#else
     counts = cursor_epoch == present_epoch && covers(cursor, present)
#endif
#endif
  fi;
  /* [follower/progress.rs] */
  atomic {
#ifdef BREAK_LAG_COUNTS_FROM_THE_START
    began = now;
#endif
    if
    :: counts && me == 0 -> open_until = began + 1; latest_caught_up = round
    :: else
    fi;
    began = 0; round = 0; present = 0; present_epoch = 0; counts = false; must_invalidate = false
  }
}

proctype instance(bit me) {
  byte began, round, since, since_epoch, present, present_epoch;
  bool counts, must_invalidate;
  catch_up();
  if
  :: me == 0 -> catch_up()
  :: else
  fi
}

/* What makes the commit count: `max_lag` passes, or a `sync` returns. */
active proctype deadline() {
  byte wanted;
  atomic {
    committed & OURS;
    if
    :: now++; must_see_new = true
    :: wanted = rounds_begun + 1;
#ifdef BREAK_SYNC_AWAITS_A_NEW_ROUND
       wanted = (rounds_begun > latest_caught_up -> rounds_begun : wanted);
#endif
    fi
  }
end:
  atomic { latest_caught_up >= wanted; must_see_new = true }
}

/* [gate.rs] */
inline read() {
  atomic { began = now; must = must_see_new }
#ifdef BREAK_GATE_BEFORE_THE_STORE
  found = value;
  may_hit = began < open_until;
#else
  may_hit = began < open_until;
  found = value;
#endif
#ifdef BREAK_GATE
  may_hit = true;
#endif
  if
  :: may_hit && found -> assert(found == NEW || !must)
  :: may_hit && !found ->
     atomic { minted = minted + !version; version = (version -> version : minted); token = version }
     found = (committed & OURS -> NEW : OLD);
     atomic { value = (version == token -> found : value) }
  :: else
  fi;
  atomic { began = 0; found = 0; token = 0; must = false; may_hit = false }
}

active proctype reader() {
  byte began, found, token;
  bool must, may_hit;
  read();
  read()
}

init {
  atomic { run instance(0); run instance(1) }
}
