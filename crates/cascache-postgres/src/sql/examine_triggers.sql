SELECT spec->>'namespace' AS namespace,
    coalesce(tgrelid::regclass::text, spec->>'table') AS "table",
    CASE WHEN t.oid IS NULL
        THEN 'the trigger or its table has been dropped; call `Postgres::install`, or else `remove_outdated` or `uninstall`'
        ELSE cascache.problem(tgrelid, spec)
    END AS problem,
    extract(epoch FROM now() - seen_at)::bigint AS last_drained
FROM pg_proc p
    CROSS JOIN LATERAL (SELECT obj_description(p.oid, 'pg_proc')::jsonb AS spec) comment
    LEFT JOIN pg_trigger t ON tgfoid = p.oid AND tgparentid = 0
    LEFT JOIN cascache.drainers ON namespace_id = split_part(proname, '_', 2)
WHERE pronamespace = 'cascache'::regnamespace AND starts_with(proname, 'note_')
ORDER BY 1, 2
