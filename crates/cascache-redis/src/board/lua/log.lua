-- Reading the log, for a renewal. Entries are returned as a list of strings. Short ones share a string,
-- with FF FF between them, since one string costs Redis less than many.

local JOINT, RECENT, RECENT_LEN = '\255\255', '>c8I8I8', 24
-- Lua copies a longer string several times to join it, and "recent" goes to each replica whole.
local LONGEST_JOINED = 8 * 2 ^ 10
-- A reply that is too large to arrive in time would be asked for again and again.
local LONGEST_REPLY = 2 * 2 ^ 20

-- The entries after entry `from`, or false if one is missing or they are too long.
local function read_log(from)
  local fields = {}
  -- Redis would format each number as a float, which is slow.
  for i = 1, seq - from do fields[i] = string.format('%d', (from + i) % LOG_LEN) end
  local entries, len = redis.call('HMGET', key, unpack(fields)), 0
  for i = 1, #entries do
    if not entries[i] then return false end
    len = len + #entries[i] + #JOINT
  end
  if len <= LONGEST_JOINED then return { table.concat(entries, JOINT) } end
  return len <= LONGEST_REPLY and entries
end

-- The entries after entry `from` that the field "recent" has, joined, and the number of the last; or nil.
local function read_recent(from)
  local recent = redis.call('HGET', key, 'recent')
  if not recent or #recent <= RECENT_LEN then return nil end
  local its_epoch, its_from, last, at = struct.unpack(RECENT, recent)
  if its_epoch ~= epoch or from < its_from or seq < last then return nil end
  for _ = its_from + 1, from do
    local joint = recent:find(JOINT, at, true)
    if not joint then return nil end
    at = joint + #JOINT
  end
  return recent:sub(at), last
end

-- As `read_log`. Paced nodes renew one after another and lack almost the same entries, so each leaves
-- its own for the next. That is sound since an entry never changes within its epoch.
local function read_log_and_share(from)
  local recent, last = read_recent(from)
  if last == seq then return { recent } end
  local entries = read_log(last or from)
  if not entries then return false end
  if recent then entries[1] = recent .. JOINT .. entries[1] end
  if #entries == 1 and #entries[1] <= LONGEST_JOINED then
    redis.call('HSET', key, 'recent', struct.pack(RECENT, epoch, from, seq) .. entries[1])
  end
  return entries
end

