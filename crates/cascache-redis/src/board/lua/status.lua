-- How far an entry has got: 0 every node has applied it, 1 a node has not, 2 the board cannot tell.
-- ARGV: stamp, fresh token, epoch, the entry's number.

local entry = tonumber(ARGV[4])
if not head or epoch ~= ARGV[3] then return 2 end
if applied_by_all(entry - 1) < entry then return 1 end
return is_young() and 2 or 0
