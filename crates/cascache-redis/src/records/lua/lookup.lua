-- Returns each record and its TTL. Given a version, it first reserves a key that is absent. Given a
-- claimer, it claims a reservation that nobody is loading.
-- ARGV: stamp; then for each key a fresh version or '', a TTL, and a claimer or ZEROS.

for i, key in ipairs(KEYS) do
  local version, ttl, claimer = ARGV[3 * i - 1], ARGV[3 * i], ARGV[3 * i + 1]
  local record = read(key)
  if not record and version ~= '' then
    local reserved = RESERVED .. stamp .. version .. claimer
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
