-- Instances that start together take turns.
SELECT pg_advisory_xact_lock(1);

CREATE TABLE IF NOT EXISTS groups (
    id bigint PRIMARY KEY
);

CREATE TABLE IF NOT EXISTS members (
    user_id  bigint NOT NULL,
    group_id bigint NOT NULL REFERENCES groups ON DELETE CASCADE,
    PRIMARY KEY (user_id, group_id)
);

CREATE TABLE IF NOT EXISTS grants (
    group_id   bigint NOT NULL REFERENCES groups ON DELETE CASCADE,
    permission text   NOT NULL,
    PRIMARY KEY (group_id, permission)
);
