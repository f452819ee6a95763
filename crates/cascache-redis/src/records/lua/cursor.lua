-- Reads a namespace's cursor, and changes who drains or the cursor itself. cursor.rs has the layout.
-- ARGV: stamp, this instance, and then 'drain' and a lease; 'resign'; or 'advance', from and to.
-- Returns a 0, the cursor, and 1 if this instance drains.

local HEAD, HEAD_LEN, TTL = '\193\1C', 27, 24 * 3600 * 1000
local key, instance, action = KEYS[1], ARGV[2], ARGV[3]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local drainer, lease_end, cursor = ZEROS, 0, ''
local record = read(key) or ''
if #record >= HEAD_LEN and record:sub(1, 3) == HEAD and (stamp == ZEROS or record:sub(4, 11) == stamp) then
  drainer, lease_end = struct.unpack('>c8I8', record, 12)
  cursor = record:sub(HEAD_LEN + 1)
end

local function save()
  redis.call('SET', key, HEAD .. stamp .. struct.pack('>c8I8', drainer, lease_end) .. cursor, 'PX', TTL)
end

-- A lease that ends far ahead is from before the clock was set back.
local is_vacant = lease_end <= now or lease_end > now + 60000
if action == 'drain' and (is_vacant or drainer == instance) then
  drainer, lease_end = instance, now + ARGV[4]
  save()
elseif action == 'resign' and drainer == instance then
  drainer, lease_end = ZEROS, 0
  save()
elseif action == 'advance' and cursor == ARGV[4] then
  cursor = ARGV[5]
  save()
end
return { 0, cursor, drainer == instance and 1 or 0 }
