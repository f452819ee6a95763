-- Returns each record and its TTL. Given a version, it first reserves a key that is absent. Given a
-- claimer, it claims a reservation that nobody is loading. A record with the outdated version is
-- ended, and then counts as absent.
-- ARGV: stamp; then for each key a fresh version or '', a TTL, a claimer or ZEROS, and an outdated
-- version or ''.

for i, key in ipairs(KEYS) do
  local version, ttl, claimer, outdated = unpack(ARGV, 4 * i - 2, 4 * i + 1)
  local record = read(key)
  local is_outdated = record and outdated ~= '' and version_of(record) == outdated
  if not record or is_outdated then
    -- Overwritten in place: while a slot migrates, a key that has been deleted cannot be set.
    local reserved = RESERVED .. stamp .. version .. claimer
    record = version ~= '' and unless_full('SET', key, reserved, 'PX', ttl) and reserved
    if is_outdated and not record then redis.call('DEL', key) end
  elseif claimer ~= ZEROS and #record == RESERVED_LEN and version_of(record)
    and record:sub(CLAIMER_OFFSET + 1) == ZEROS
    and unless_full('SETRANGE', key, CLAIMER_OFFSET, claimer) then
    redis.call('PEXPIRE', key, ttl, 'GT')
    record = record:sub(1, CLAIMER_OFFSET) .. claimer
  end
  results[i + 1] = { record, redis.call('PTTL', key) }
end
return results
