/* One derived key over one source, with a writer of the source and two readers in one near node.
 * Property: a read that starts after the source's invalidation has returned never yields a value
 * that was built from the old row. And a value is retired only if its source has really changed.
 * Each BREAK_* macro removes one rule; `cargo xtask model` shows that every one is needed.
 * protocol.pml shows that a node has dropped its copy when an invalidation returns; here that is
 * taken as given. Names in brackets are files in crates/cascache-core/src. */
#define OLD 1
#define NEW 2
/* In place of a source's version: the value has no list, or cannot be stored. */
#define NO_LIST 0
#define UNSTORABLE 255

byte row = OLD;
bool invalidated;

/* The source in Redis, and the node's copy of it. Zero means absent. */
byte version, value, minted;
bool held;
byte copy_version, copy_value, local_version;

/* The version that a hit has last looked up there, and the local version before that. [derived/list.rs] */
byte confirmed, confirmed_after;

/* The derived key, whose own version no writer touches. */
byte derived, derived_source;

/* The derived key's flight: the loads that have begun, and the latest result. */
byte loads, result, result_source, result_load;

inline reserve() {
  minted = minted + (version == 0 && !held);
  version = (version == 0 && !held -> minted : version)
}

inline drop_copy() {
  copy_version = 0; copy_value = 0; local_version++
}

/* It knows nothing of what is derived. [changes.rs] */
active proctype writer() {
  if
  :: atomic { held = true; version = 0; value = 0 }
     atomic { drop_copy() }
  :: skip
  fi;
  row = NEW;
  atomic { held = false; version = 0; value = 0 }
  atomic { drop_copy() }
  invalidated = true
}

/* The source is evicted, this node or another loads it, this node or another derives from it, or a
 * plain loader offers the derived key a value. */
active proctype others() {
  if
  :: atomic { version = 0; value = 0 }
  :: atomic { !held -> reserve(); value = (value == 0 -> row : value); copy_version = version; copy_value = value }
  :: atomic { reserve(); value = (version != 0 && value == 0 -> row : value) }
  :: atomic { !held -> reserve(); derived = row; derived_source = version }
  :: atomic { !held -> reserve(); value = (value == 0 -> row : value); copy_version = version; copy_value = value;
              derived = value; derived_source = version }
     /* To evict a copy changes no local version. */
     if :: atomic { copy_version = 0; copy_value = 0 } :: skip fi
#ifdef BREAK_PLAIN_FILL
  :: atomic { derived = row; derived_source = NO_LIST }
#endif
  fi
}

/* Sets `current` to whether `source` is known to be the source's version. [derived/check.rs] */
inline check() {
  snapshot = local_version;
  if
  :: atomic { source == NO_LIST -> current = true; snapshot = 0 }
  :: atomic { source != NO_LIST && source == copy_version -> current = true }
#ifdef BREAK_MOMENT_FIRST
     snapshot = local_version;
#endif
     atomic { confirmed = source; confirmed_after = snapshot; snapshot = 0 }
#ifdef BREAK_DROPPED_SINCE
  :: atomic { source != NO_LIST && source == confirmed -> current = true; snapshot = 0 }
#else
  :: atomic { source != NO_LIST && source == confirmed && confirmed_after == local_version -> current = true; snapshot = 0 }
#endif
#ifdef BREAK_COPY_REFUTES
  :: atomic { source != copy_version && copy_version != 0 -> current = false; assert(source != version) }
#endif
  :: atomic { source != NO_LIST && source != copy_version -> snapshot = local_version }
    if
    :: atomic { seen = version; current = seen == source }
       /* The answer replaces a copy that differs. [cascache-redis/src/near/store.rs] */
       atomic {
         if
#ifdef BREAK_LOCAL_VERSION
         :: seen != copy_version -> copy_version = seen; copy_value = 0
#else
         :: seen != copy_version -> copy_version = (snapshot == local_version -> seen : 0); copy_value = 0
#endif
         :: else
         fi;
         seen = 0; snapshot = 0
       }
    /* Redis cannot be asked. */
#ifdef BREAK_UNKNOWN_MISSES
    :: atomic { current = true; snapshot = 0 }
#else
    :: atomic { current = false; snapshot = 0 }
#endif
    fi
  fi
}

/* Notes that the loader was given `part` under the version `seen`. [derived/recorder.rs] */
inline record() {
  got = (got == 0 || part < got -> part : got);
  if
#ifndef BREAK_UNVERSIONED
  :: seen == 0 -> source = UNSTORABLE
#endif
#ifndef BREAK_TWO_VERSIONS
  :: seen != 0 && source != NO_LIST && source != seen -> source = UNSTORABLE
#endif
  :: else -> source = seen
  fi;
  part = 0; seen = 0
}

/* `Sources::get_or_load`. */
inline read_source() {
  if
#ifdef BREAK_GIVEN_VERSION
  :: atomic { copy_value != 0 -> part = copy_value; reserve(); seen = version }
#else
  :: atomic { copy_value != 0 -> part = copy_value; seen = copy_version }
#endif
  :: atomic { copy_value == 0 -> snapshot = local_version; reserve(); seen = version; part = value }
     part = (part == 0 -> row : part);
     atomic {
       if
       :: seen != 0 && seen == version ->
          value = part;
          if :: snapshot == local_version -> copy_version = seen; copy_value = part :: else fi
       :: else
       fi;
       snapshot = 0
     }
  fi;
  atomic { record() }
}

/* One of the things that a loader can do. [cache/derive.rs] */
inline derive() {
  if
  :: read_source();
     if :: read_source() :: skip fi
  /* `depend_on`, or a read that finds no row: a version, and then the database. */
#ifdef BREAK_VERSION_FIRST
  :: part = row; atomic { reserve(); seen = version; record() }
#else
  :: atomic { reserve(); seen = version }; atomic { part = row; record() }
#endif
#ifdef BREAK_EMPTY_READ
  :: got = row
#endif
  /* `Sources::get_or_derive`, of a key that another process has just derived from the source. */
  :: atomic { reserve();
#ifdef BREAK_TRANSITIVE
       got = row
#else
       part = row; seen = version; record()
#endif
     }
  fi
}

/* [cache/misses.rs, flight/] */
active [2] proctype reader() {
  bool must_be_new, current;
  byte got, source, part, seen, snapshot, came_after, load;
  atomic { must_be_new = invalidated; got = derived; source = derived_source }
  if
  :: got != 0 ->
#ifdef BREAK_CHECK
     current = true
#else
     check()
#endif
  :: else
  fi;
  if
  :: atomic { !current -> got = 0; source = NO_LIST; came_after = loads }
    if
    /* It takes another caller's result, if it may. */
    :: atomic { result != 0 -> got = result; source = result_source; load = result_load }
       if
       :: load > came_after -> current = true
#ifdef BREAK_JOIN_UNSTORABLE
       :: load <= came_after && source == UNSTORABLE -> current = true
#else
       :: load <= came_after && source == UNSTORABLE
#endif
#ifdef BREAK_JOIN_CHECK
       :: load <= came_after && source != UNSTORABLE -> current = true
#else
       :: load <= came_after && source != UNSTORABLE -> check()
#endif
       fi
    :: skip
    fi
  :: else
  fi;
  if
  :: atomic { !current -> got = 0; source = NO_LIST; loads++; load = loads }
     derive();
     atomic { if :: source != UNSTORABLE -> derived = got; derived_source = source :: else fi }
     atomic { result = got; result_source = source; result_load = load }
  :: else
  fi;
  assert(!must_be_new || got == NEW)
}
