-- A `spec` says what one trigger does: its `id`, `namespace`, `table`, `key` columns or `constant`
-- key, and `ignored` columns.

-- The expression for the key of the row `row_name`. It must give the very text that `Key` writes.
CREATE OR REPLACE FUNCTION cascache.key_of(spec jsonb, row_name text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE jsonb_array_length(spec->'key')
        WHEN 0 THEN quote_literal(spec->>'constant')
        WHEN 1 THEN format('%s.%I::text', row_name, spec->'key'->>0)
        ELSE (
            SELECT string_agg(
                format('replace(replace(%s.%I::text, %L, %L), %L, %L)',
                    row_name, part, chr(92), chr(92) || chr(92), ':', chr(92) || ':'),
                ' || '':'' || ' ORDER BY place)
            FROM jsonb_array_elements_text(spec->'key') WITH ORDINALITY parts (part, place))
    END;
END $$;

-- The source of the trigger's function. Nothing in it may fail a write, but for the log's own INSERT.
-- Its blocks that catch errors write nothing, so they take no transaction id.
CREATE OR REPLACE FUNCTION cascache.source_of(spec jsonb) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    keep_ignored text := (
        SELECT string_agg(format('NEW.%1$I := OLD.%1$I;', name), ' ' ORDER BY place)
        FROM jsonb_array_elements_text(spec->'ignored') WITH ORDINALITY names (name, place));
    skip_if_same text := format($skip$
    IF TG_OP = 'UPDATE' THEN
        BEGIN
            %s
            IF OLD *= NEW THEN RETURN NULL; END IF;
        EXCEPTION WHEN OTHERS THEN NULL;
        END;
    END IF;$skip$, keep_ignored);
BEGIN
    RETURN format($source$
DECLARE
    -- The rows of this transaction so far. The count rolls back with a savepoint, as the log does.
    noted int := coalesce(nullif(current_setting(%1$L, true), ''), '0');
    old_key text;
    new_key text;
BEGIN
    IF noted > 10000 THEN RETURN NULL; END IF;%2$s
    BEGIN
        old_key := %3$s;
        new_key := %4$s;
    EXCEPTION WHEN OTHERS THEN
        BEGIN -- A column's type may have changed since this connection planned the lines above.
            EXECUTE %5$L INTO old_key, new_key USING OLD, NEW;
        EXCEPTION WHEN OTHERS THEN noted := 10000;
        END;
    END;
    IF noted = 10000 THEN
        INSERT INTO cascache.log (namespace) VALUES (%6$L);
    ELSE
        IF octet_length(old_key) BETWEEN 1 AND 262140 THEN
            INSERT INTO cascache.log (namespace, key) VALUES (%6$L, old_key);
        END IF;
        IF octet_length(new_key) BETWEEN 1 AND 262140 AND new_key IS DISTINCT FROM old_key THEN
            INSERT INTO cascache.log (namespace, key) VALUES (%6$L, new_key);
        END IF;
    END IF;
    noted := set_config(%1$L, (noted + 1)::text, true);
    RETURN NULL;
END$source$,
        'cascache.noted_' || split_part(spec->>'id', '_', 1),
        CASE WHEN keep_ignored IS NOT NULL THEN skip_if_same END,
        cascache.key_of(spec, 'OLD'),
        cascache.key_of(spec, 'NEW'),
        format('SELECT %s, %s', cascache.key_of(spec, '($1)'), cascache.key_of(spec, '($2)')),
        spec->>'namespace');
END $$;

-- The trigger functions of one namespace.
CREATE OR REPLACE FUNCTION cascache.functions_of(namespace_id text) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        SELECT oid FROM pg_proc
        WHERE proname > ('note_' || namespace_id || '_')::name
            AND proname < ('note_' || namespace_id || '_z')::name
            AND pronamespace = 'cascache'::regnamespace);
END $$;

-- A table and all its partitions, parents first. `pg_partition_tree` would lock them.
CREATE OR REPLACE FUNCTION cascache.tree_of(root oid) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE tree (oid) AS (
            VALUES (root)
            UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid)
        SELECT oid FROM tree);
END $$;
