-- What writers have changed. A NULL key stands for every key of the namespace.
IF to_regclass('cascache.log') IS NULL THEN
    CREATE TABLE cascache.log (
        xid       xid8        NOT NULL DEFAULT pg_current_xact_id(),
        logged_at timestamptz NOT NULL DEFAULT statement_timestamp(),
        namespace text        NOT NULL,
        key       text
    );
    CREATE INDEX ON cascache.log (xid);
    -- Without one, a publication of all tables would forbid pruning.
    ALTER TABLE cascache.log REPLICA IDENTITY FULL;
END IF;

-- One row, which a crash, a promotion and a restored base backup all remove. A restart or a restored
-- dump keeps it, but then it names another start of the server or another log.
CREATE UNLOGGED TABLE IF NOT EXISTS cascache.epoch (
    token      uuid        NOT NULL,
    started_at timestamptz NOT NULL,
    log        oid         NOT NULL,
    -- The rows that `pruned` sees may be gone. Those that `mark` sees are next.
    pruned     pg_snapshot NOT NULL,
    mark       pg_snapshot NOT NULL,
    marked_at  timestamptz NOT NULL
);

-- When each namespace was last drained, for `cascache doctor`.
CREATE UNLOGGED TABLE IF NOT EXISTS cascache.drainers (
    namespace_id text        NOT NULL,
    seen_at      timestamptz NOT NULL
);

-- No cursor can tell that rows were deleted by hand, so that ends the epoch.
CREATE OR REPLACE FUNCTION cascache.end_epoch() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('cascache.is_pruning', true) IS DISTINCT FROM 'on' THEN
        DELETE FROM cascache.epoch WHERE true;
    END IF;
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION cascache.end_epoch() FROM PUBLIC;

CREATE OR REPLACE FUNCTION cascache.format() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
