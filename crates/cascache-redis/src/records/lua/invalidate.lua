-- Deletes each record, whatever its stamp, unless it is a hold. Every write runs it, so it does
-- without the functions of record.lua.
-- KEYS: records; and boards, for which it tells whether they exist.

local results, doomed = { 0 }, {}
for i = 1, #KEYS do
  local key = KEYS[i]
  results[i + 1] = 0
  if key:sub(1, 13) == 'cas:v1:board:' then
    results[i + 1] = redis.call('EXISTS', key)
  else
    local head = redis.pcall('GETRANGE', key, '0', '2')
    if type(head) == 'table' then
      if not head.err:find('WRONGTYPE', 1, true) then error(head) end
      doomed[#doomed + 1] = key
    else
      local mark, _, state = head:byte(1, 3)
      local holds_len = mark == 193 and state == 72 and #redis.call('GET', key) - 3 or 0
      if holds_len == 0 or holds_len % 16 ~= 0 then doomed[#doomed + 1] = key end
    end
  end
end
if #doomed > 0 then redis.call('DEL', unpack(doomed)) end
return results
