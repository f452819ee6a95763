-- Deletes the key if it still holds the very bytes that were read.
-- ARGV: stamp, the SHA-1 of those bytes.

local bytes = read(KEYS[1])
return bytes and redis.sha1hex(bytes) == ARGV[2] and redis.call('DEL', KEYS[1]) or 0
