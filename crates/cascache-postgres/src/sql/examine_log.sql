SELECT count(*) AS rows, pg_total_relation_size('cascache.log') AS bytes,
    extract(epoch FROM now() - min(logged_at))::bigint AS age
FROM cascache.log
