-- For each key, without its value: its version and TTL, 1 if it is held, or 0.
-- ARGV: stamp.

for i, key in ipairs(KEYS) do
  local version = version_of(read_head(key))
  results[i + 1] = version and { version, redis.call('PTTL', key) } or holds_on(key) ~= '' and 1 or 0
end
return results
