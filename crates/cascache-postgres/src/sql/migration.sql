-- Lets cascache follow the tables that are named at the end. It is safe to run again, and from many
-- sessions at once.
DO $cascache$
DECLARE
    functions name[];
BEGIN
PERFORM pg_advisory_xact_lock(1667330915, 1);

functions := ARRAY(
    SELECT proname FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace
    WHERE nspname = 'cascache' AND NOT starts_with(proname, 'note_'));
IF 'format' = ANY (functions) THEN
    IF cascache.format() <> {format} THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE =
            'a newer release of cascache has installed its objects in this database; upgrade this one';
    END IF;
END IF;

IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'cascache') THEN
    IF NOT has_database_privilege(current_database(), 'CREATE') THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'this role may not create the schema cascache; as the owner of the database, run: CREATE SCHEMA cascache AUTHORIZATION %I',
            current_user);
    END IF;
    CREATE SCHEMA cascache;
END IF;

IF cardinality(functions) < {functions}
    OR to_regclass('cascache.epoch') IS NULL
    OR to_regclass('cascache.drainers') IS NULL
    OR to_regclass('cascache.log') IS NULL
THEN

{objects}
END IF;

PERFORM cascache.install({arguments});
END $cascache$;
