-- Marks reservations as no longer being loaded, so that nobody waits for them. Given a version, whose
-- claim it was does not matter: a process that loaded without it has waited for it in vain.
-- ARGV: stamp; then for each key a version or a claimer.

for i, key in ipairs(KEYS) do
  local head, token = read_head(key), ARGV[1 + i]
  local version = #head == RESERVED_LEN and version_of(head)
  if version and (version == token or head:sub(CLAIMER_OFFSET + 1) == token) then
    redis.call('SETRANGE', key, CLAIMER_OFFSET, ZEROS)
  end
  results[i + 1] = 0
end
return results
