-- Extends a node's lease, notes how far it has applied the log, and returns the rest of the log.
-- ARGV: stamp, fresh token, node, lease in ms, its epoch, its last entry, and its kind of renewal:
-- 'prompt', 'paced', or 'empty' if it keeps no copies.
-- Returns: 0, epoch, last entry, the entries that the node lacks, as in log.lua, or false if it
-- cannot have them, the number of nodes, the board's age in ms.

if not head then create() end
local id, expiry, applied, kind = ARGV[3], now + ARGV[4], tonumber(ARGV[6]), ARGV[7]
local in_step = ARGV[5] == epoch and applied <= seq

local entries = in_step and kind ~= 'empty' and seq - applied <= LOG_LEN and {}
if entries and applied < seq then
  local is_worth_sharing = kind == 'paced' and seq - applied >= 16
  entries = (is_worth_sharing and read_log_and_share or read_log)(applied)
end

-- A node with no copies is listed only to keep the board alive: it has applied all there will be.
if kind == 'empty' then applied = 2 ^ 52 elseif not in_step then applied = 0 end

local at = find_node(id)
if at then
  local old_expiry, old_applied = struct.unpack('>I8I8', head, at + 8)
  -- A lease never gets shorter: this renewal may be late, or its reply may be lost, while the node
  -- still serves under the longer one.
  expiry = math.max(expiry, math.min(old_expiry, now + LONGEST_LEASE))
  head = head:sub(1, at + 7) .. struct.pack('>I8I8', expiry, applied) .. head:sub(at + NODE_LEN)
  -- Each node watches the next one, so every dead node is pruned.
  local next_at = at + NODE_LEN < #head and at + NODE_LEN or HEAD_LEN + 1
  if struct.unpack('>I8', head, next_at + 8) < now then prune() end
  if kind == 'prompt' and old_applied < applied then settle(old_applied) end
else
  prune()
  head = head .. struct.pack('>c8I8I8', id, expiry, applied)
end
redis.call('HSET', key, 'head', head)
redis.call('PEXPIRE', key, BOARD_TTL)
return { 0, epoch, seq, entries, (#head - HEAD_LEN) / NODE_LEN, math.max(now - born, 0) }
