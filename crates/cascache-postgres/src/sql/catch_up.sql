-- Sums up what the log cannot show. TRUNCATE, a rewrite, a partition that comes or goes, and a trigger
-- that was off for a moment each leave a new row version in the catalog, and so a new `xmin`.
CREATE OR REPLACE FUNCTION cascache.epoch_of(token uuid, namespace_id text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    functions oid[] := cascache.functions_of(namespace_id);
    -- A database that is made from a template has all else in common with it.
    database oid := (SELECT oid FROM pg_database WHERE datname = current_database());
    entries text;
BEGIN
    SELECT string_agg(concat_ws(':', t.oid, t.xmin, c.oid, c.xmin, c.relfilenode,
            (SELECT xmin FROM pg_proc WHERE oid = t.tgfoid),
            (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace),
            ARRAY(SELECT xmin FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno),
            ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid ORDER BY inhrelid),
            -- A partition has the columns of its parent.
            ARRAY(SELECT xmin FROM pg_attribute
                WHERE t.tgparentid = 0 AND attrelid = c.oid AND attnum > 0 ORDER BY attnum)
        ), ' ' ORDER BY t.oid) INTO entries
    FROM pg_trigger t JOIN pg_class c ON c.oid = t.tgrelid
    WHERE t.oid = ANY (ARRAY(
        SELECT objid FROM pg_depend
        WHERE refclassid = 'pg_proc'::regclass AND refobjid = ANY (functions)
            AND classid = 'pg_trigger'::regclass));
    RETURN left(encode(sha256(convert_to(
        concat_ws(' ', token, database, pg_relation_filenode('cascache.log'), entries), 'UTF8')), 'hex'), 32);
END $$;

-- The keys of the transactions that `since` does not see and `snapshot` does, in UTF-8 and with a zero
-- byte between them. NULL stands for every key, which is also the answer if they are very many.
CREATE OR REPLACE FUNCTION cascache.keys_between(wanted text, since pg_snapshot, snapshot pg_snapshot) RETURNS bytea
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    most_rows constant int := 50000;
    most_rows_of_all constant int := 500000;
    most_bytes constant int := 16 << 20;
    ended xid8[] := ARRAY(
        SELECT xid FROM pg_snapshot_xip(since) xid WHERE pg_visible_in_snapshot(xid, snapshot));
BEGIN
    RETURN (
        -- The rows of other namespaces count too, so that no backlog can make this outlast its timeout.
        WITH scanned AS (
            SELECT namespace, key FROM cascache.log WHERE xid = ANY (ended)
            UNION ALL
            SELECT namespace, key FROM cascache.log
            WHERE xid >= pg_snapshot_xmax(since) AND xid < pg_snapshot_xmax(snapshot)
                AND pg_visible_in_snapshot(xid, snapshot)
            LIMIT most_rows_of_all
        ), news AS (SELECT key FROM scanned WHERE namespace = wanted LIMIT most_rows + 1)
        SELECT CASE
            WHEN (SELECT count(*) FROM scanned) = most_rows_of_all THEN NULL
            WHEN count(*) = 0 THEN ''
            WHEN count(*) = count(key) AND count(*) <= most_rows AND sum(octet_length(key)) <= most_bytes
                THEN (SELECT string_agg(DISTINCT convert_to(key, 'UTF8'), decode('00', 'hex')) FROM news)
        END FROM news);
EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
    RETURN NULL;
END $$;

-- All that one catch-up needs. The function is STABLE, so all of it is of one snapshot.
--
-- With no `problem` and no `epoch`, the caller must call `renew_epoch`. There are `keys` only within
-- `since_epoch`. Health depends on nothing but the epoch and the `roots`, so a caller who hands back
-- the `checked` that it got is spared that work until they change.
--
-- Its plans are made once, perhaps while the log is empty, and must not come to scan it whole.
CREATE OR REPLACE FUNCTION cascache.catch_up(
    namespace text, namespace_id text, roots oid[], specs jsonb,
    last_checked text, since_epoch text, since pg_snapshot,
    OUT problem text, OUT checked text, OUT epoch text, OUT snapshot pg_snapshot,
    OUT pruned pg_snapshot, OUT keys bytea)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET jit = off AS $$
BEGIN
    -- The lock first: a TRUNCATE of the log must show in the epoch if it shows in the keys.
    PERFORM FROM cascache.log LIMIT 0;
    SELECT cascache.epoch_of(e.token, namespace_id), e.pruned INTO epoch, pruned FROM cascache.epoch e
    WHERE started_at = pg_postmaster_start_time() AND log = 'cascache.log'::regclass;
    checked := epoch || roots::text;
    IF (checked = last_checked) IS NOT TRUE THEN
        FOR place IN 1 .. cardinality(roots) LOOP
            problem := cascache.problem(roots[place], specs->(place - 1));
            IF problem IS NOT NULL THEN RETURN; END IF;
        END LOOP;
    END IF;
    snapshot := pg_current_snapshot();
    IF epoch = since_epoch THEN
        keys := cascache.keys_between(namespace, since, snapshot);
    END IF;
END $$;
