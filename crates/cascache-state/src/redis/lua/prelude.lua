-- What the operations of every kind share. A change returns a code and a number.

local NO, YES, FULL, GARBAGE, OVERFLOW = 0, 1, -1, -2, -3

-- The changes that need room, those that do not, and the kind's Redis type and its reader.
local growing, shrinking = {}, {}
local redis_type, read

local function is_garbage(key)
  local found = redis.call('TYPE', key).ok
  return found ~= 'none' and found ~= redis_type
end

function shrinking.delete(key)
  return redis.call('DEL', key), 0
end

