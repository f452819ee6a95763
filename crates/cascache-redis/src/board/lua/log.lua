-- Reading the log, for a renewal. Entries are joined by FF FF: one string costs Redis less than many.

local JOINT, RECENT, RECENT_LEN = '\255\255', '>c8I8I8', 24

-- The entries after entry `from`, or false if one is missing.
local function read_log(from)
  local fields = {}
  -- Redis would format each number as a float, which is slow.
  for i = 1, seq - from do fields[i] = string.format('%d', (from + i) % LOG_LEN) end
  -- A missing entry is false, which fails to join.
  local is_whole, joined = pcall(table.concat, redis.call('HMGET', key, unpack(fields)), JOINT)
  return is_whole and joined
end

-- The entries after entry `from` that the field "recent" has, and the number of the last; or nil.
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
  local entries, last = read_recent(from)
  if last == seq then return entries end
  local rest = read_log(last or from)
  entries = rest and (entries and entries .. JOINT .. rest or rest)
  if entries and #entries <= 2 ^ 16 then
    redis.call('HSET', key, 'recent', struct.pack(RECENT, epoch, from, seq) .. entries)
  end
  return entries
end

