-- Sets one writer's hold on each key, or with no TTL lifts it. Either way the key's version goes,
-- and other writers' holds stay.
-- ARGV: stamp; then for each key a writer, and a TTL or ''.

local MOST_HOLDS = 64
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function rewrite(key, writer, ttl)
  local holds, kept, last = holds_on(key), {}, 0
  local function keep(holder, expiry)
    kept[#kept + 1] = struct.pack('>c8I8', holder, expiry)
    last = math.max(last, expiry)
  end
  for at = 1, #holds, HOLD_LEN do
    local holder, expiry = struct.unpack('>c8I8', holds, at)
    if holder ~= writer and now < expiry and expiry < 2 ^ 53 then keep(holder, expiry) end
  end
  -- Failed writes pile up holds. The two oldest become one that nobody can lift, which only
  -- protects for longer.
  if #kept >= MOST_HOLDS then
    local _, first = struct.unpack('>c8I8', table.remove(kept, 1))
    local _, second = struct.unpack('>c8I8', kept[1])
    kept[1] = struct.pack('>c8I8', ZEROS, math.max(first, second))
  end
  if ttl then keep(writer, now + ttl) end
  if #kept > 0 then
    redis.call('SET', key, HELD .. table.concat(kept), 'PXAT', string.format('%.0f', last))
  else
    redis.call('DEL', key)
  end
  return 0
end

-- A writer that is no near node passes the board after its records, to learn whether it exists.
for i, key in ipairs(KEYS) do
  results[i + 1] = key:sub(1, 13) == 'cas:v1:board:' and redis.call('EXISTS', key)
    or rewrite(key, ARGV[2 * i], tonumber(ARGV[2 * i + 1]))
end
return results
