-- Mark entries as flagged, unless they are gone.
--
-- KEYS: the shard.  ARGV: the entries' fields.
for _, field in ipairs(ARGV) do
  local entry = redis.call('HGET', KEYS[1], field)
  if entry then
    redis.call('HSET', KEYS[1], field, '\1' .. entry:sub(2))
  end
end
return 0
