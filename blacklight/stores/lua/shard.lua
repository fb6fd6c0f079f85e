-- What post.lua and read.lua share. It is put in front of each.
--
-- A shard is one hash. Its fields are told apart by their length: 4 bytes for a bucket, 7 for an entry,
-- and 'state'. A bucket is a string of 8-byte postings (token, entry number modulo 2^32), in which those
-- of one token lie together, newest first. The table grows a bucket at a time, by linear hashing: there
-- are `level + split` buckets, and those below `split` already use one more bit of the token.
--
-- KEYS: the shard.  ARGV: settings, postings, ...
local shard, postings = KEYS[1], ARGV[2]
local sub, find, pack, parse = string.sub, string.find, struct.pack, struct.unpack
local STATE = '<c8c8ddddddd'
local NO_EPOCH = string.rep('\0', 8)

local epoch, shards, depth, floor, live, lifetime = parse('<c8ddddd', ARGV[1])
local own_epoch, previous_epoch, level, split, stored, cursor, debt, last_floor, oldest =
  parse(STATE, redis.call('HGET', shard, 'state') or pack(STATE, NO_EPOCH, NO_EPOCH, 0, 0, 0, 0, 0, 0, 0))

-- The field of each posting's bucket, the distinct fields, and their contents.
local function load_buckets()
  local fields, distinct, buckets = {}, {}, {}
  for index = 1, #postings / 8 do
    local hash = parse('<I4', postings, index * 8 - 7)
    hash = (hash - hash % shards) / shards
    local field = pack('<I4', hash % level < split and hash % (2 * level) or hash % level)
    fields[index] = field
    if not buckets[field] then
      buckets[field], distinct[#distinct + 1] = '', field
    end
  end
  if #distinct > 0 then
    for index, bucket in ipairs(redis.call('HMGET', shard, unpack(distinct))) do
      buckets[distinct[index]] = bucket or ''
    end
  end
  return fields, distinct, buckets
end

-- Where a token's postings begin in a bucket, and how many they are.
local function locate(bucket, token)
  local at = find(bucket, token, 1, true)
  while at and at % 8 ~= 1 do
    at = find(bucket, token, at + 1, true)
  end
  if not at then
    return nil, 0
  end
  local least, most, probe = 1, depth, depth
  while least < most do
    local from = at + 8 * probe - 8
    if sub(bucket, from, from + 3) == token then
      least = probe
    else
      most = probe - 1
    end
    -- Most lists are full or hold one entry, so those two lengths are tried first.
    probe = probe == depth and 2 or (least + most + (least + most) % 2) / 2
  end
  return at, least
end

