-- Runs one batch at most once, then answers its fetches.
-- KEYS: the receipt, then a key for each job.
-- ARGV: stamp, serial, nonce; then for each job an operation and four arguments.
-- The receipt is the serial, a space, the packed results of the changes, and the nonce.

local RECEIPT_TTL = '3600000'
local receipt, serial, nonce = KEYS[1], ARGV[2], ARGV[3]
local function name_of(job) return ARGV[5 * job - 1] end

local function run_changes()
  local results, has_room = {}, nil
  for job = 1, #KEYS - 1 do
    local name, code, number = name_of(job), YES, 0
    local change = growing[name] or shrinking[name]
    -- A full server refuses only a script's first write, so that must be the receipt.
    if change and has_room == nil then
      local reply = redis.pcall('SET', receipt, serial .. ' ', 'PX', RECEIPT_TTL)
      if reply.err and not reply.err:find('OOM', 1, true) then error(reply) end
      has_room = not reply.err
    end
    if growing[name] and not has_room then
      code = FULL
    elseif change then
      code, number = change(KEYS[job + 1], unpack(ARGV, 5 * job, 5 * job + 3))
    end
    results[job] = { code, tostring(number) }
  end
  if has_room then redis.call('APPEND', receipt, cmsgpack.pack(results) .. nonce) end
  return results
end

local latest = redis.pcall('GET', receipt)
local latest_serial, packed = string.match(type(latest) == 'string' and latest or '', '^(%d+) (.*)$')
local results
if not latest_serial or tonumber(latest_serial) < tonumber(serial) then
  results = run_changes()
elseif latest_serial == serial and packed:sub(-8) == nonce then
  results = cmsgpack.unpack(packed:sub(1, -9))
elseif latest_serial == serial and packed == '' then
  -- An earlier run broke off halfway. Running it again might count twice.
  results = {}
  for job = 1, #KEYS - 1 do results[job] = { GARBAGE, '0' } end
else
  return redis.error_reply('OVERTAKEN another batch of this writer has run in place of this one')
end

for job = 1, #KEYS - 1 do
  if name_of(job) == 'fetch' then
    local key = KEYS[job + 1]
    if is_garbage(key) then
      results[job] = GARBAGE
    else
      local state = read(key)
      results[job] = state and { redis.call('PTTL', key), state } or false
    end
  end
end
table.insert(results, 1, 0)
return results
