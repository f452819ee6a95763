-- Keeps each version that has no value for at least the TTL. A value never lives longer for it.
-- ARGV: stamp; then for each key a version and a TTL.

for i, key in ipairs(KEYS) do
  local head = read_head(key)
  if #head == RESERVED_LEN and version_of(head) == ARGV[2 * i] then
    redis.call('PEXPIRE', key, ARGV[2 * i + 1], 'GT')
  end
  results[i + 1] = 0
end
return results
