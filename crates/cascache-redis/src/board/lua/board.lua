-- The board of a namespace, for every script that follows. format.rs describes the layout.
-- KEYS: the board. ARGV begins with the stamp and a fresh token.

local key, stamp, fresh_epoch = KEYS[1], ARGV[1], ARGV[2]
local BOARD, HEAD, HEAD_LEN, NODE, NODE_LEN = '\193\1B', '>c3c8c8I8I8', 35, '>c8I8I8', 24
local LONGEST_LEASE, LOG_LEN, BOARD_TTL = 2000, 1024, '10000'

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- The board with its live nodes, or nil if there is none that this server's history wrote.
local function load()
  local head = redis.pcall('HGET', key, 'head')
  if type(head) == 'table' then
    if not head.err:find('WRONGTYPE', 1, true) then error(head) end
    redis.call('DEL', key)
    return nil
  end
  if not head or #head < HEAD_LEN or (#head - HEAD_LEN) % NODE_LEN ~= 0 then return nil end
  local mark, written, epoch, born, seq = struct.unpack(HEAD, head)
  if mark ~= BOARD or written ~= stamp or seq >= 2 ^ 52 then return nil end
  local nodes = {}
  for at = HEAD_LEN + 1, #head, NODE_LEN do
    local id, expiry, applied = struct.unpack(NODE, head, at)
    if now <= expiry then nodes[#nodes + 1] = { id = id, expiry = expiry, applied = applied } end
  end
  return { epoch = epoch, born = born, seq = seq, nodes = nodes }
end

-- An empty board in place of any other. Its predecessor's log is unreachable, and is overwritten.
local function create()
  return { epoch = fresh_epoch, born = now, seq = 0, nodes = {}, is_new = true }
end

local function pack(board)
  local parts = { struct.pack(HEAD, BOARD, stamp, board.epoch, board.born, board.seq) }
  for i, node in ipairs(board.nodes) do
    parts[i + 1] = struct.pack(NODE, node.id, node.expiry, node.applied)
  end
  return table.concat(parts)
end

-- A young board may have replaced one whose nodes still hold leases, and it does not list them.
local function is_young(board)
  return now <= board.born + LONGEST_LEASE
end

-- The last entry that every node with a lease has applied.
local function applied_by_all(board)
  local seq = board.seq
  for _, node in ipairs(board.nodes) do seq = math.min(seq, node.applied) end
  return seq
end

-- A push only saves time, so it does not matter if the user may not publish.
local function push(kind, board, seq, entry)
  redis.pcall('PUBLISH', key, struct.pack('>c1c8I8', kind, board.epoch, seq) .. entry)
end

-- Replaces the node `id`, or with no `replacement` removes it, and tells the writers who waited.
local function replace_node(board, id, replacement)
  local before, others = applied_by_all(board), {}
  for _, node in ipairs(board.nodes) do
    if node.id ~= id then others[#others + 1] = node end
  end
  others[#others + 1] = replacement
  board.nodes = others
  local after = applied_by_all(board)
  if after > before and not is_young(board) then push('S', board, after, '') end
end
