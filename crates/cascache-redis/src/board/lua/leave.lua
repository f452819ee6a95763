-- Removes a node that has stopped serving its copies, and with the last node the board.
-- ARGV: stamp, fresh token, node.

if not head then return 0 end
local before = applied_by_all(0)
prune(ARGV[3])
settle(before)
if #head == HEAD_LEN then return redis.call('DEL', key) end
return redis.call('HSET', key, 'head', head)
