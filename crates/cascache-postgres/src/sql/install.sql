-- Locks all of `tables`. New writers queue behind a lock that is waited for, so each attempt is brief:
-- it ends before any of them could be taken for deadlocked.
CREATE OR REPLACE FUNCTION cascache.lock_all(tables oid[], mode text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = 0 AS $$
DECLARE
    patience interval := least(current_setting('deadlock_timeout')::interval / 2, '500 ms');
    deadline timestamptz;
    wanted regclass;
BEGIN
    LOOP
        deadline := clock_timestamp() + patience;
        BEGIN
            FOREACH wanted IN ARRAY tables LOOP
                PERFORM set_config('lock_timeout',
                    greatest(1, 1000 * extract(epoch FROM deadline - clock_timestamp()))::int::text, true);
                EXECUTE format('LOCK TABLE ONLY %s IN %s MODE', wanted, mode);
            END LOOP;
            RETURN;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            IF clock_timestamp() > statement_timestamp() + interval '20 s' THEN
                RAISE lock_not_available USING MESSAGE = format(
                    'cannot lock %s, which a long transaction or a vacuum is using; try again when that has ended',
                    wanted);
            END IF;
        END;
        PERFORM pg_sleep(0.5 + random() / 2);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cascache.check_owner(tables oid[]) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    other record;
BEGIN
    SELECT oid::regclass AS name, relowner::regrole AS owner INTO other FROM pg_class
    WHERE oid = ANY (tables) AND NOT pg_has_role(relowner, 'USAGE');
    IF FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'only the owner of %s can change its triggers; connect as %s, or have that role run `Postgres::migration`',
            other.name, other.owner);
    END IF;
END $$;

-- Makes the trigger of `spec` on the table `root`, or puts it right. The caller has the locks.
CREATE OR REPLACE FUNCTION cascache.repair(root regclass, spec jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    function_name text := format('cascache.%I()', 'note_' || (spec->>'id'));
    trigger_name text;
    part regclass;
BEGIN
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS %L',
        function_name, cascache.source_of(spec));
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', function_name);
    EXECUTE format('COMMENT ON FUNCTION %s IS %L', function_name, spec);
    -- With the oid in it, a table that has given its name to a new parent can still be attached to that.
    trigger_name := coalesce(
        (SELECT min(tgname::text) FROM pg_trigger
            WHERE tgrelid = root AND tgfoid = function_name::regprocedure AND tgparentid = 0),
        format('cascache_%s_%s', spec->>'id', root::oid));
    EXECUTE format(
        'CREATE OR REPLACE TRIGGER %I AFTER INSERT OR UPDATE OR DELETE ON %s FOR EACH ROW EXECUTE FUNCTION %s',
        trigger_name, root, function_name);
    -- Not every release of PostgreSQL passes this on to the partitions that exist.
    FOREACH part IN ARRAY cascache.tree_of(root) LOOP
        EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', part, trigger_name);
    END LOOP;
END $$;

-- Whoever adds a partition copies its parent's triggers, and needs the right to their functions.
CREATE OR REPLACE FUNCTION cascache.let_owners_add_partitions() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    lacking record;
BEGIN
    FOR lacking IN
        SELECT DISTINCT p.oid::regprocedure AS name, relowner::regrole AS owner
        FROM pg_proc p JOIN pg_trigger ON tgfoid = p.oid JOIN pg_class c ON c.oid = tgrelid
        WHERE pronamespace = 'cascache'::regnamespace AND relkind = 'p'
            AND pg_has_role(proowner, 'USAGE') AND NOT has_function_privilege(relowner, p.oid, 'EXECUTE')
    LOOP
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', lacking.name, lacking.owner);
    END LOOP;
END $$;

-- Adds and repairs the trigger of each spec, on the table in the same place among `roots`.
CREATE OR REPLACE FUNCTION cascache.install(roots oid[], specs jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    is_log_guarded boolean := EXISTS (
        SELECT FROM pg_trigger
        WHERE tgrelid = 'cascache.log'::regclass AND tgname = 'end_epoch' AND tgenabled = 'A');
    unfitness text;
    damaged int[] := '{}';
    tables oid[] := '{}';
    place int;
BEGIN
    FOR at IN 1 .. cardinality(roots) LOOP
        unfitness := cascache.unfitness(roots[at], specs->(at - 1));
        IF unfitness IS NOT NULL THEN
            RAISE object_not_in_prerequisite_state USING MESSAGE = unfitness;
        ELSIF cascache.damage(roots[at], specs->(at - 1)) IS NOT NULL THEN
            damaged := damaged || at;
            tables := tables || cascache.tree_of(roots[at]);
        END IF;
    END LOOP;
    -- The log comes last, as it does for a writer.
    IF NOT is_log_guarded THEN tables := tables || 'cascache.log'::regclass::oid; END IF;
    PERFORM cascache.check_owner(tables);
    -- The trigger logs as this role, and must not fail a write.
    IF damaged <> '{}'
        AND NOT (has_table_privilege('cascache.log', 'INSERT') AND has_schema_privilege('cascache', 'CREATE'))
    THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'another role has installed cascache; as that one, run: GRANT ALL ON SCHEMA cascache TO %1$I; GRANT ALL ON ALL TABLES IN SCHEMA cascache TO %1$I',
            current_user);
    END IF;
    PERFORM cascache.lock_all(tables, 'SHARE ROW EXCLUSIVE');

    IF NOT is_log_guarded THEN
        CREATE OR REPLACE TRIGGER end_epoch AFTER UPDATE OR DELETE ON cascache.log
            FOR EACH STATEMENT EXECUTE FUNCTION cascache.end_epoch();
        ALTER TABLE cascache.log ENABLE ALWAYS TRIGGER end_epoch;
    END IF;
    FOREACH place IN ARRAY damaged LOOP
        PERFORM cascache.repair(roots[place], specs->(place - 1));
    END LOOP;
    PERFORM cascache.let_owners_add_partitions();
END $$;

-- Removes the triggers of these namespaces, but for those whose ids are to be `kept`.
CREATE OR REPLACE FUNCTION cascache.remove(namespace_ids text[], kept text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    functions oid[] := ARRAY(
        SELECT p.oid FROM unnest(namespace_ids) id, pg_proc p
        WHERE p.oid = ANY (cascache.functions_of(id)) AND substr(proname, length('note_') + 1) <> ALL (kept));
    tables oid[] := ARRAY(SELECT tgrelid FROM pg_trigger WHERE tgfoid = ANY (functions) ORDER BY tgparentid);
    unwanted regprocedure;
BEGIN
    PERFORM cascache.check_owner(tables);
    PERFORM cascache.lock_all(tables, 'ACCESS EXCLUSIVE');
    FOREACH unwanted IN ARRAY functions LOOP
        EXECUTE format('DROP FUNCTION %s CASCADE', unwanted);
    END LOOP;
END $$;
