DO $cascache$
BEGIN
PERFORM pg_advisory_xact_lock(1667330915, 1);
IF NOT EXISTS (
    SELECT FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace
    WHERE nspname = 'cascache' AND proname = 'remove')
THEN RETURN; END IF;

PERFORM cascache.remove({namespace_ids}, {kept});
IF EXISTS (SELECT FROM pg_proc WHERE pronamespace = 'cascache'::regnamespace AND starts_with(proname, 'note_'))
THEN RETURN; END IF;

-- A schema that another role has made for this one could not be made again.
IF has_database_privilege(current_database(), 'CREATE')
    AND pg_has_role((SELECT nspowner FROM pg_namespace WHERE nspname = 'cascache'), 'USAGE')
THEN
    DROP SCHEMA cascache CASCADE;
ELSE
    TRUNCATE cascache.log;
END IF;
END $cascache$;
