-- The compare-and-set. For each key: 1 stored, 0 another version, -1 no room.
-- ARGV: stamp; then for each key a single frame and its TTL.

for i, key in ipairs(KEYS) do
  local frame, ttl = ARGV[2 * i], ARGV[2 * i + 1]
  if version_of(read_head(key)) ~= frame:sub(7, 14) then
    results[i + 1] = 0
  else
    results[i + 1] = unless_full('SET', key, FILLED .. stamp .. frame, 'PX', ttl) and 1 or -1
  end
end
return results
