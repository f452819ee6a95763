-- Appends an entry to the log.
-- ARGV: stamp, fresh token, entry, 'member' or 'guest'. A guest never creates a board.
-- Returns: 0, epoch, the entry's number, and the ms until every lease granted so far has ended.

if ARGV[4] == 'guest' and redis.call('EXISTS', key) == 0 then return { 0, fresh_epoch, 0, 0 } end

local board = load() or create()
board.seq = board.seq + 1
redis.call('HSET', key, 'head', pack(board), board.seq % LOG_LEN, ARGV[3])
if board.is_new then redis.call('PEXPIRE', key, BOARD_TTL) end
push('E', board, board.seq, ARGV[3])

local last_lease = is_young(board) and board.born + LONGEST_LEASE or now - 1
for _, node in ipairs(board.nodes) do
  if node.applied < board.seq then last_lease = math.max(last_lease, node.expiry) end
end
return { 0, board.epoch, board.seq, math.min(last_lease - now, LONGEST_LEASE) + 1 }
