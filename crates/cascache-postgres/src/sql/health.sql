-- Why the table `root` cannot be followed as `spec` says, and what to do; or NULL if it can.
CREATE OR REPLACE FUNCTION cascache.unfitness(root oid, spec jsonb) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    part record;
    name text;
    field record;
    base oid;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = root) THEN
        RETURN format('there is no table %s; create it first, or name it with its schema', spec->>'table');
    END IF;
    FOR part IN
        SELECT oid::regclass AS name, relkind, relispartition,
            EXISTS (SELECT FROM pg_inherits WHERE inhrelid = pg_class.oid) AS has_parent
        FROM pg_class WHERE oid = ANY (cascache.tree_of(root))
    LOOP
        IF part.relkind = 'f' THEN
            RETURN format('%s is a foreign table, which others write unseen; use `invalidate` for it', part.name);
        ELSIF part.relkind IN ('v', 'm') THEN
            RETURN format('%s is a view; follow the tables that it reads', part.name);
        ELSIF part.relkind NOT IN ('r', 'p') THEN
            RETURN format('%s is not a table; name a table', part.name);
        ELSIF part.has_parent AND NOT part.relispartition THEN
            RETURN format('%s uses INHERITS, which does not pass triggers on; use PARTITION BY, or `invalidate`', part.name);
        END IF;
    END LOOP;

    FOR name IN SELECT jsonb_array_elements_text((spec->'key') || (spec->'ignored')) LOOP
        SELECT atttypid, attgenerated, collisdeterministic INTO field
        FROM pg_attribute LEFT JOIN pg_collation ON pg_collation.oid = attcollation
        WHERE attrelid = root AND attname = name::pg_catalog.name AND attnum > 0 AND NOT attisdropped;
        IF NOT FOUND THEN
            RETURN format('%s has no column `%s`; write its exact name, with its capitals and no quotes', root::regclass, name);
        END IF;
        CONTINUE WHEN NOT spec->'key' ? name;
        base := field.atttypid;
        WHILE base NOT IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype, 'uuid'::regtype, 'text'::regtype, 'varchar'::regtype) LOOP
            SELECT typbasetype INTO base FROM pg_type WHERE oid = base AND typtype = 'd';
            IF NOT FOUND THEN
                RETURN format('the key column `%s` of %s is of the type %s; key it by an integer, uuid, text or varchar, or use `constant_key`',
                    name, root::regclass, field.atttypid::regtype);
            END IF;
        END LOOP;
        IF NOT field.collisdeterministic THEN
            RETURN format('the key column `%s` of %s has a collation under which different texts are equal; key it by another column, or use `constant_key`',
                name, root::regclass);
        ELSIF field.attgenerated = 'v' THEN
            RETURN format('the key column `%s` of %s is virtual, so no trigger sees it; make it STORED', name, root::regclass);
        END IF;
    END LOOP;
    RETURN NULL;
END $$;

-- What is wrong with the trigger of `spec` on the table `root` or a partition of it; or NULL.
CREATE OR REPLACE FUNCTION cascache.damage(root oid, spec jsonb) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- A row trigger, after INSERT, UPDATE and DELETE.
    right_type constant int := 29;
    source text := cascache.source_of(spec);
    own record;
BEGIN
    SELECT oid, prosrc = source AND prosecdef AS is_intact INTO own FROM pg_proc
    WHERE proname = ('note_' || (spec->>'id'))::name AND pronamespace = 'cascache'::regnamespace;
    RETURN (
        SELECT format('the trigger on %s %s', part::regclass, CASE
            WHEN count(t.oid) = 0 THEN 'is missing'
            WHEN NOT bool_or(tgenabled = 'A') THEN 'has been switched off, or is not set to ENABLE ALWAYS'
            ELSE 'has been changed'
        END)
        FROM unnest(cascache.tree_of(root)) part LEFT JOIN pg_trigger t ON tgrelid = part AND tgfoid = own.oid
        GROUP BY part
        HAVING bool_or(own.is_intact AND tgenabled = 'A' AND tgtype = right_type
            AND tgqual IS NULL AND tgattr = '') IS NOT TRUE
        LIMIT 1);
END $$;

CREATE OR REPLACE FUNCTION cascache.problem(root oid, spec jsonb) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN coalesce(cascache.unfitness(root, spec), cascache.damage(root, spec) || '; call `Postgres::install`');
END $$;
