-- Marks reservations as no longer being loaded, so that nobody waits for them.
-- ARGV: stamp, claimer; then for each key a version.

for i, key in ipairs(KEYS) do
  if read_head(key) == RESERVED .. stamp .. ARGV[2 + i] .. ARGV[2] then
    redis.call('SETRANGE', key, CLAIMER_OFFSET, ZEROS)
  end
  results[i + 1] = 0
end
return results
