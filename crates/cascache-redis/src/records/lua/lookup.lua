-- Returns each record and its TTL. Given a TTL, it first reserves the keys that are absent. Given a
-- claimer too, it claims the reservations that nobody is loading.
-- ARGV: stamp, TTL or '', claimer or ZEROS; then for each key a fresh version, or '' to make none.

local ttl, claimer = ARGV[2], ARGV[3]
for i, key in ipairs(KEYS) do
  local record = read(key)
  if not record and ttl ~= '' and ARGV[3 + i] ~= '' then
    local reserved = RESERVED .. stamp .. ARGV[3 + i] .. claimer
    record = unless_full('SET', key, reserved, 'PX', ttl) and reserved
  elseif record and claimer ~= ZEROS and #record == RESERVED_LEN and version_of(record)
    and record:sub(CLAIMER_OFFSET + 1) == ZEROS
    and unless_full('SETRANGE', key, CLAIMER_OFFSET, claimer) then
    redis.call('PEXPIRE', key, ttl, 'GT')
    record = record:sub(1, CLAIMER_OFFSET) .. claimer
  end
  results[i + 1] = { record, redis.call('PTTL', key) }
end
return results
