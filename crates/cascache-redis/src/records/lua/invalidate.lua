-- Deletes each record, whatever its stamp, unless it is a hold.
-- ARGV: stamp.

for i, key in ipairs(KEYS) do
  if is_board(key) then
    results[i + 1] = redis.call('EXISTS', key)
  else
    results[i + 1] = holds_on(key) == '' and redis.call('DEL', key) or 0
  end
end
return results
