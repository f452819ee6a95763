-- Appends to the log, for one or more writers of one process. Their keys share entries.
-- KEYS: the board, once for each writer.
-- ARGV: stamp; then for each writer a fresh token, an entry, and its patience in ms or 'guest'.
-- A guest creates a board only in place of one that cannot be used.
-- Returns a 0, then for each writer: 0, epoch, the last entry's number, the ms until every lease
-- granted so far has ended, and 1 if the entries were pushed.

local MAX_ENTRY_LEN = 8192
local entries, patience, has_member = {}, LONGEST_LEASE, false
for i = 1, #KEYS do
  local entry, last, millis = ARGV[3 * i], entries[#entries], tonumber(ARGV[3 * i + 1])
  if last and last ~= '*' and entry ~= '*' and #last + #entry <= MAX_ENTRY_LEN then
    entries[#entries] = last .. entry:sub(2)
  else
    entries[#entries + 1] = entry
  end
  patience, has_member = math.min(patience, millis or 0), has_member or millis ~= nil
end

local result = { 0, ARGV[2], 0, 0, 0 }
if has_member or stored or redis.call('EXISTS', key) == 1 then
  local is_new = not head
  if is_new then create() end
  local first, fields = seq + 1, {}
  for i, entry in ipairs(entries) do
    seq = seq + 1
    fields[2 * i - 1], fields[2 * i] = string.format('%d', seq % LOG_LEN), entry
  end
  head = struct.pack(HEAD, BOARD, stamp, epoch, born, seq) .. head:sub(HEAD_LEN + 1)
  redis.call('HSET', key, 'head', head, unpack(fields))
  if is_new then redis.call('PEXPIRE', key, BOARD_TTL) end

  local last_lease = is_young() and born + LONGEST_LEASE or now - 1
  local number_at = struct.unpack
  for at = HEAD_LEN + 9, #head, NODE_LEN do
    local expiry = number_at('>I8', head, at)
    if expiry > last_lease and number_at('>I8', head, at + 8) < seq then last_lease = expiry end
  end
  local wait = math.min(last_lease - now, LONGEST_LEASE) + 1

  -- Writers with the patience to wait out every lease spare the fleet the pushes.
  local pushes = wait >= patience
  if pushes then
    for i, entry in ipairs(entries) do push('E', first + i - 1, entry) end
  end
  result = { 0, epoch, seq, wait, pushes and 1 or 0 }
end

local results = { 0 }
for i = 1, #KEYS do results[i + 1] = result end
return results
