-- Deletes each record, whatever its stamp, unless it is a hold.
-- ARGV: stamp.

for i, key in ipairs(KEYS) do
  results[i + 1] = holds_on(key) == '' and redis.call('DEL', key) or 0
end
return results
