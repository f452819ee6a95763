-- The board of a namespace, for every script that follows. format.rs describes the layout.
-- KEYS: the board. ARGV begins with the stamp and a fresh token.
-- The head stays one packed string: unpacking every node in every renewal would cost the square of
-- the fleet.

local key, stamp = KEYS[1], ARGV[1]
local BOARD, HEAD, HEAD_LEN, NODE_LEN = '\193\1B', '>c3c8c8I8I8', 35, 24
local LONGEST_LEASE, LOG_LEN, BOARD_TTL = 2000, 1024, '10000'

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- These stay nil if there is no board that this server's history wrote.
local head, epoch, born, seq
local stored = redis.pcall('HGET', key, 'head')
if type(stored) == 'table' then
  if not stored.err:find('WRONGTYPE', 1, true) then error(stored) end
  redis.call('DEL', key)
elseif stored and #stored >= HEAD_LEN and (#stored - HEAD_LEN) % NODE_LEN == 0 then
  local mark, written, its_epoch, its_birth, its_seq = struct.unpack(HEAD, stored)
  if mark == BOARD and written == stamp and its_seq < 2 ^ 52 then
    head, epoch, born, seq = stored, its_epoch, its_birth, its_seq
  end
end

-- An empty board in place of any other. Its predecessor's log is unreachable, and is overwritten.
local function create()
  epoch, born, seq = ARGV[2], now, 0
  head = struct.pack(HEAD, BOARD, stamp, epoch, born, seq)
end

-- A young board may have replaced one whose nodes still hold leases, and it does not list them.
local function is_young()
  return now <= born + LONGEST_LEASE
end

-- The last entry that every node with a lease has applied. The search stops at `floor` or below.
local function applied_by_all(floor)
  local least = seq
  for at = HEAD_LEN + 9, #head, NODE_LEN do
    local expiry, applied = struct.unpack('>I8I8', head, at)
    if now <= expiry and applied < least then
      least = applied
      if least <= floor then break end
    end
  end
  return least
end

-- A push only saves time, so it does not matter if the user may not publish.
local function push(kind, number, entry)
  redis.pcall('PUBLISH', key, struct.pack('>c1c8I8', kind, epoch, number) .. entry)
end

