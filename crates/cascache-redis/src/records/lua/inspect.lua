-- Returns a 0, the record or false, its TTL, and the time in Unix ms.
-- ARGV: stamp.

local time = redis.call('TIME')
return { 0, read(KEYS[1]), redis.call('PTTL', KEYS[1]), time[1] * 1000 + math.floor(time[2] / 1000) }
