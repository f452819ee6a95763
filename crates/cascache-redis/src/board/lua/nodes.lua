-- Changing the list of nodes, for the scripts that do.

-- Where the node `id` begins in the head, or nil.
local function find_node(id)
  local at = HEAD_LEN
  repeat at = head:find(id, at + 1, true) until not at or (at - HEAD_LEN) % NODE_LEN == 1
  return at
end

-- Removes the nodes whose leases have ended, and the node `leaving` if there is one.
local function prune(leaving)
  local parts = { head:sub(1, HEAD_LEN) }
  for at = HEAD_LEN + 1, #head, NODE_LEN do
    local id, expiry = struct.unpack('>c8I8', head, at)
    if now <= expiry and id ~= leaving then parts[#parts + 1] = head:sub(at, at + NODE_LEN - 1) end
  end
  head = table.concat(parts)
end

-- Tells the writers who wait, if a node that had applied only `before` was the last in their way.
local function settle(before)
  local after = applied_by_all(before)
  if after > before and not is_young() then push('S', after, '') end
end

