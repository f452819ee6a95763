-- Deletes each record that still has this version.
-- ARGV: stamp; then for each key a version.

for i, key in ipairs(KEYS) do
  results[i + 1] = version_of(read_head(key)) == ARGV[1 + i] and redis.call('DEL', key) or 0
end
return results
