-- Begins an epoch if there is none. No cursor of it needs a row that is in the log now.
CREATE OR REPLACE FUNCTION cascache.renew_epoch() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(1667330915, 2);
    IF EXISTS (
        SELECT FROM cascache.epoch
        WHERE started_at = pg_postmaster_start_time() AND log = 'cascache.log'::regclass)
    THEN RETURN; END IF;
    -- A restored dump can hold ids that lie in the future, which pruning would not reach.
    PERFORM set_config('cascache.is_pruning', 'on', true);
    DELETE FROM cascache.log WHERE xid >= pg_snapshot_xmax(pg_current_snapshot());
    DELETE FROM cascache.epoch WHERE true;
    INSERT INTO cascache.epoch VALUES (gen_random_uuid(), pg_postmaster_start_time(),
        'cascache.log'::regclass, pg_current_snapshot(), pg_current_snapshot(), now());
END $$;

-- Notes which namespace is being drained, if any, and prunes the log. Tells whether more is left to prune,
-- since it does no more at a time than a catch-up can wait for.
CREATE OR REPLACE FUNCTION cascache.keep_up(drained text, retention interval) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    most_rows constant int := 20000;
    old pg_snapshot;
    deleted int;
BEGIN
    IF NOT pg_try_advisory_xact_lock(1667330915, 2) THEN RETURN true; END IF;
    PERFORM cascache.renew_epoch();
    UPDATE cascache.drainers SET seen_at = now() WHERE namespace_id = drained;
    IF NOT FOUND AND drained IS NOT NULL THEN INSERT INTO cascache.drainers VALUES (drained, now()); END IF;

    UPDATE cascache.epoch SET pruned = mark, mark = pg_current_snapshot(), marked_at = now()
    WHERE marked_at NOT BETWEEN now() - retention AND now() + retention;
    SELECT pruned INTO old FROM cascache.epoch;
    PERFORM set_config('cascache.is_pruning', 'on', true);
    DELETE FROM cascache.log WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM cascache.log
        WHERE xid < pg_snapshot_xmax(old) AND pg_visible_in_snapshot(xid, old) LIMIT most_rows));
    GET DIAGNOSTICS deleted = ROW_COUNT;
    RETURN deleted = most_rows;
END $$;
