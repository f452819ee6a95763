/* The protocol of cascache for one key: a writer, a near node that reads twice, and one fault.
 * Property: a read that starts after invalidate has returned never yields the old row.
 * Each BREAK_* macro removes one guard; `cargo xtask model` shows that every one is needed.
 * The writer and the node are each of this release or of the first, and so is a second node.
 * Names in brackets are files in crates/cascache-redis/src. */
#define LEASE 2
#define SHORT_LEASE 1
#define HORIZON 4
#define OLD 1
#define NEW 2

byte now, row = OLD;
bool invalidated;

/* Redis: the key's record, and the namespace's board. Zero means absent. */
byte version, value, stamp, minted, incarnation = 1;
byte epoch, epochs, born, seq, acked, granted_until;

/* Pushes on their way, which may never arrive: the entry, and word that all nodes have applied it. */
byte pushed_epoch, pushed_seq, settled_epoch;

/* The near node. */
byte copy, local_version, lease_until, seen_epoch, seen_seq;

#ifdef BREAK_STAMP
#define PRESENT (version != 0)
#else
#define PRESENT (version != 0 && stamp == incarnation)
#endif

inline open_board() {
  if
  :: epoch == 0 -> epochs++; epoch = epochs; born = now; seq = 0; acked = 0; granted_until = 0
  :: else
  fi
}

#define LATER(a, b) (a > b -> a : b)

/* The second node's word to the writer. The first one's tells no more than a poll does.
 * [board/lua/nodes.lua] */
inline settle() {
  settled_epoch = (!invalidated && seq > 0 && now >= born + LEASE && (acked >= seq || now >= granted_until) -> epoch : settled_epoch)
}

inline mint() {
#ifdef BREAK_REUSE
  version = 1;
#else
  minted++; version = minted;
#endif
  value = 0; stamp = incarnation
}

active proctype clock() {
end: do :: atomic { now < HORIZON -> now++ } od
}

/* [records/invalidate.rs, board/wait.rs, board/lua/append.lua, board/lua/status.lua] */
active proctype writer() {
  byte my_epoch, my_seq, last_lease;
  row = NEW;
  /* An entry that shares a pipeline with a failed delete comes before the delete, and is no use. */
#ifndef BREAK_ORDER
  atomic { version = 0; value = 0 }
#endif
  atomic {
    open_board(); seq++; my_seq = seq; my_epoch = epoch;
    /* A writer of this release may not push at all. To the node, that is a push that is lost. */
    pushed_epoch = epoch; pushed_seq = seq;
    /* When every lease that was granted before this entry will have ended. */
    last_lease = granted_until;
#ifndef BREAK_YOUNG_WAIT
    last_lease = (born + LEASE > last_lease -> born + LEASE : last_lease)
#endif
  }
#ifdef BREAK_ORDER
  atomic { version = 0; value = 0 }
#endif
end: if
  :: now >= last_lease
  :: settled_epoch == my_epoch
#ifdef BREAK_YOUNG_BOARD
  :: epoch == my_epoch && (acked >= my_seq || now >= granted_until)
#else
  :: epoch == my_epoch && now >= born + LEASE && (acked >= my_seq || now >= granted_until)
#endif
  fi;
  atomic { invalidated = true; settled_epoch = 0; my_epoch = 0; my_seq = 0; last_lease = 0 }
}

/* [near/node.rs, near/lease.rs, board/lua/renew.lua] */
active proctype renewer() {
  byte round, sent, length, got_epoch, got_seq;
  for (round : 1 .. 3) {
    /* A push is applied only in turn, and extends nothing. */
    if
    :: atomic { pushed_epoch != 0 && pushed_epoch == seen_epoch && pushed_seq == seen_seq + 1 ->
#ifndef BREAK_PUSH
         copy = 0; local_version++;
#endif
         seen_seq = pushed_seq; sent = now }
    :: sent = now
    fi;
    atomic {
      open_board();
      acked = (seen_epoch == epoch -> seen_seq : 0);
      /* A node of the first release always takes the long lease. */
      if :: length = LEASE :: round == 2 -> length = SHORT_LEASE fi;
#ifdef BREAK_NEVER_SHORTER
      granted_until = now + length;
#else
      granted_until = LATER(granted_until, now + length);
#endif
      got_epoch = epoch; got_seq = seq
    }
    atomic {
      if
      :: got_epoch != seen_epoch || got_seq != seen_seq -> copy = 0; local_version++
      :: else
      fi;
      seen_epoch = got_epoch; seen_seq = got_seq; got_epoch = 0; got_seq = 0
    }
#ifdef BREAK_LEASE_START
    atomic { lease_until = LATER(lease_until, now + length); sent = 0; length = 0 }
#else
    atomic { lease_until = LATER(lease_until, sent + length); sent = 0; length = 0 }
#endif
  }
}

/* A read through Redis. The version is taken before the row is read.
 * [records/lua/lookup.lua, records/lua/fill.lua] */
inline get_or_load() {
  atomic { if :: !PRESENT -> mint() :: else fi; got = value; snapshot = version; cached = true }
  if
  :: got == 0 ->
    got = row;
    /* A fill takes its local version anew, just before it asks Redis. */
    local_snapshot = local_version;
    atomic { cached = PRESENT && version == snapshot; value = (cached -> got : value) }
  :: else
  fi
}

inline judge() {
  atomic { assert(!must_be_new || got == NEW); got = 0; snapshot = 0; cached = false; must_be_new = false }
}

/* [near/store.rs, near/copies.rs] */
active proctype near_reader() {
  bool must_be_new, cached, leased;
  byte round, got, snapshot, local_snapshot;
  for (round : 1 .. 2) {
#ifdef BREAK_LEASE_FIRST
    atomic { must_be_new = invalidated; got = copy }
    got = (now < lease_until -> got : 0);
#else
    atomic { must_be_new = invalidated; leased = now < lease_until }
    atomic { got = (leased -> copy : 0); leased = false }
#endif
    if
    :: atomic { got == 0 -> local_snapshot = local_version }
      get_or_load();
#ifdef BREAK_LOCAL_FILL
      copy = (cached -> got : copy)
#else
      atomic { copy = (cached && local_snapshot == local_version -> got : copy); local_snapshot = 0 }
#endif
    :: else
    fi;
    judge()
  }
}

/* One a run: a second node fills or renews, the record or the board is evicted, or Redis rolls back. */
active proctype fault() {
  byte old_version, old_value, old_stamp;
  if
  :: atomic { if :: !PRESENT -> mint(); value = row :: else fi }
  :: atomic { version = 0; value = 0 }
  /* The scripts of both releases prune a node whose lease has ended, and tell the writers if no other
   * is in their way. A node that is still listed is all that could keep a writer waiting longer. */
  :: atomic { skip; open_board();
              if :: now >= granted_until -> granted_until = 0; acked = 0 :: else fi;
#ifdef BREAK_SETTLE
              settled_epoch = (seq > 0 && now >= born + LEASE -> epoch : 0)
#else
              settle()
#endif
     }
  :: epoch = 0
  :: atomic { old_version = version; old_value = value; old_stamp = stamp }
     atomic { version = old_version; value = old_value; stamp = old_stamp; incarnation++; epoch = 0;
              old_version = 0; old_value = 0; old_stamp = 0 }
  fi
}
