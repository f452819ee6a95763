-- The record of one key, for every script that follows. format.rs describes the layout.
-- Tokens stay strings throughout, since a Lua number cannot hold 64 bits.

local stamp = ARGV[1]
local ZEROS = '\0\0\0\0\0\0\0\0'
local RESERVED, FILLED, HELD = '\193\1R', '\193\1F', '\193\1H'
local RESERVED_LEN, CLAIMER_OFFSET = 27, 19

-- The string at `key`, or false. A key of another type reads as empty.
local function read(key)
  local record = redis.pcall('GET', key)
  if type(record) ~= 'table' then return record end
  if not record.err:find('WRONGTYPE', 1, true) then error(record) end
  return ''
end

-- Enough of the record to tell its state and version, without copying a large value.
local function read_head(key)
  local head = redis.pcall('GETRANGE', key, '0', '27')
  if type(head) ~= 'table' then return head end
  return read(key)
end

-- The version that counts on this server, or nil.
local function version_of(head)
  if stamp ~= ZEROS and head:sub(4, 11) ~= stamp then return nil end
  local state = head:sub(1, 3)
  if state == RESERVED and #head == RESERVED_LEN then return head:sub(12, 19) end
  if state == FILLED then return head:sub(18, 25) end
end

-- Runs a write that a full server may refuse, and tells whether it was done.
local function unless_full(...)
  local reply = redis.pcall(...)
  if type(reply) ~= 'table' or not reply.err then return true end
  if not reply.err:find('OOM', 1, true) then error(reply) end
  return false
end

local results = { 0 }
