-- Lists the nodes that have a lease.
-- ARGV: stamp, fresh token.
-- Returns false if there is no board. Else: 0, epoch, last entry, the board's age in ms, and for each
-- node its id, the ms left of its lease, and how many entries it lacks, or -1 if it keeps no copies.

if not head then return false end
local result = { 0, epoch, seq, math.max(now - born, 0) }
for at = HEAD_LEN + 1, #head, NODE_LEN do
  local id, expiry, applied = struct.unpack('>c8I8I8', head, at)
  if now <= expiry then
    result[#result + 1] = { id, expiry - now, applied >= 2 ^ 52 and -1 or seq - applied }
  end
end
return result
