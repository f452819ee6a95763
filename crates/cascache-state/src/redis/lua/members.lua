-- Member sets: sorted sets, scored by each member's expiry in Unix ms. An empty TTL means never.

redis_type = 'zset'

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function text(ms) return ms == math.huge and '+inf' or string.format('%.0f', ms) end
local function expiry_of(ttl) return ttl == '' and math.huge or now + ttl end

-- For each live member the ms it has left or -1, then its name. Nil if there are none.
-- The number comes first, since fred takes an array that begins with a word like `pmessage` for a push.
function read(key)
  local members = redis.call('ZRANGE', key, '(' .. text(now), '+inf', 'BYSCORE', 'WITHSCORES')
  for i = 2, #members, 2 do
    local left = tonumber(members[i]) - now
    members[i - 1], members[i] = left < 2 ^ 53 and left or -1, members[i - 1]
  end
  return members[1] and members
end

function shrinking.prune(key)
  if is_garbage(key) then return GARBAGE, 0 end
  redis.call('ZREMRANGEBYSCORE', key, '-inf', text(now))
  return YES, redis.call('ZCARD', key)
end

-- When the set ends as things stand, or nil if it is absent or has no end.
local function end_of(key)
  local ttl = redis.call('PTTL', key)
  return ttl >= 0 and now + ttl or nil
end

-- Ends the set at `expiry`, or with its last member if that comes first.
local function end_set(key, expiry)
  local last = tonumber(redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2])
  expiry = math.min(last or 0, expiry)
  if expiry < 2 ^ 53 then redis.call('PEXPIREAT', key, text(expiry)) else redis.call('PERSIST', key) end
end

function shrinking.remove(key, member)
  if shrinking.prune(key) == GARBAGE then return GARBAGE, 0 end
  local removed = redis.call('ZREM', key, member)
  end_set(key, end_of(key) or math.huge)
  return removed, 0
end

function shrinking.count_with(key, member, limit)
  if is_garbage(key) then return GARBAGE, 0 end
  local added = (tonumber(redis.call('ZSCORE', key, member)) or 0) > now and 0 or 1
  if redis.call('ZCARD', key) + added > tonumber(limit) then shrinking.prune(key) end
  return YES, redis.call('ZCOUNT', key, '(' .. text(now), '+inf') + added
end

-- With a limit it answers whether the member was admitted, and without one whether it is new.
function growing.admit(key, member, member_ttl, set_ttl, limit)
  local code, count = shrinking.prune(key)
  if code == GARBAGE then return code, count end
  if limit ~= '' and count >= tonumber(limit) and not redis.call('ZSCORE', key, member) then
    return NO, count
  end
  local added = redis.call('ZADD', key, text(expiry_of(member_ttl)), member)
  -- An addition that arrives late must not cut short what a later one has extended.
  end_set(key, math.max(end_of(key) or 0, expiry_of(set_ttl)))
  return limit == '' and added or YES, count + added
end

