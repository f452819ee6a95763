-- Removes a node that has stopped serving its copies, and with the last node the board.
-- ARGV: stamp, fresh token, node.

local board = load()
if not board then return 0 end
replace_node(board, ARGV[3], nil)
if #board.nodes == 0 then return redis.call('DEL', key) end
return redis.call('HSET', key, 'head', pack(board))
