-- Reading holds, for the scripts that do.

local HOLD_LEN = 16

-- The packed holds on `key`, whatever their format byte, or an empty string.
local function holds_on(key)
  local head = read_head(key)
  if head:byte(1) ~= 193 or head:byte(3) ~= 72 then return '' end
  local holds = read(key):sub(4)
  return #holds % HOLD_LEN == 0 and holds or ''
end

