-- Marks reservations as no longer being loaded, so that nobody waits for them. Whose claim it
-- was does not matter: a process that loaded without it has waited for it in vain.
-- ARGV: stamp; then for each key a version.

for i, key in ipairs(KEYS) do
  local head = read_head(key)
  if #head == RESERVED_LEN and version_of(head) == ARGV[1 + i] then
    redis.call('SETRANGE', key, CLAIMER_OFFSET, ZEROS)
  end
  results[i + 1] = 0
end
return results
