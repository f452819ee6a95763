-- Extends a node's lease, notes how far it has applied the log, and returns the rest of the log.
-- ARGV: stamp, fresh token, node, lease in ms, its epoch, its last entry, 'copies' or 'none'.
-- Returns: 0, epoch, last entry, the entries that the node lacks or false if some are gone.

local board = load() or create()
local applied = tonumber(ARGV[6])
local in_step = ARGV[5] == board.epoch and applied <= board.seq
local keeps_copies = ARGV[7] == 'copies'

local entries = in_step and keeps_copies and board.seq - applied <= LOG_LEN and {}
if entries and applied < board.seq then
  local fields = {}
  for seq = applied + 1, board.seq do fields[seq - applied] = seq % LOG_LEN end
  entries = redis.call('HMGET', key, unpack(fields))
end

-- A node with no copies is listed only to keep the board alive: it has applied all there will be.
if not keeps_copies then applied = 2 ^ 52 elseif not in_step then applied = 0 end
replace_node(board, ARGV[3], { id = ARGV[3], expiry = now + ARGV[4], applied = applied })
redis.call('HSET', key, 'head', pack(board))
redis.call('PEXPIRE', key, BOARD_TTL)
return { 0, board.epoch, board.seq, entries }
