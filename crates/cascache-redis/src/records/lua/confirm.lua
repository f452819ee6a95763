-- For each key: 1 if it has this version, which is then kept for at least the TTL; otherwise 0.
-- ARGV: stamp; then for each key a version and a TTL.

for i, key in ipairs(KEYS) do
  local current = version_of(read_head(key)) == ARGV[2 * i]
  if current then redis.call('PEXPIRE', key, ARGV[2 * i + 1], 'GT') end
  results[i + 1] = current and 1 or 0
end
return results
