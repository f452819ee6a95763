-- Values and counters. An empty TTL means that the key never expires.

redis_type = 'string'

function read(key)
  return redis.call('GET', key)
end

function growing.set(key, value, ttl)
  if ttl == '' then redis.call('SET', key, value) else redis.call('SET', key, value, 'PX', ttl) end
  return YES, 0
end

function growing.set_if_absent(key, value, ttl)
  if redis.call('EXISTS', key) == 1 then return NO, 0 end
  return growing.set(key, value, ttl)
end

-- Tells whether it did. If asked to, it gives the TTL to a counter that is there with none.
local function create_counter(key, number, ttl, endless)
  if growing.set_if_absent(key, number, ttl) == YES then return true end
  if endless == 'expire' and ttl ~= '' then redis.call('PEXPIRE', key, ttl, 'NX') end
  return false
end

-- The sum is read back as a string, since a Lua number cannot hold 64 bits.
function growing.add_integer(key, delta, ttl, endless)
  if create_counter(key, delta, ttl, endless) then return YES, delta end
  local reply = redis.pcall('INCRBY', key, delta)
  if type(reply) ~= 'table' then return YES, read(key) end
  return reply.err:find('overflow', 1, true) and OVERFLOW or GARBAGE, 0
end

-- INCRBYFLOAT has a wider range than a double, so it would not notice an overflow.
function growing.add_float(key, delta, ttl, endless)
  if create_counter(key, delta, ttl, endless) then return YES, delta end
  local before = not is_garbage(key) and tonumber(read(key))
  if not before or before ~= before then return GARBAGE, 0 end
  local sum = before + tonumber(delta)
  if math.abs(sum) == math.huge then return OVERFLOW, 0 end
  sum = string.format('%.17g', sum)
  redis.call('SET', key, sum, 'KEEPTTL')
  return YES, sum
end

