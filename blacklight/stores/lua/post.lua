-- Store entries and postings, and do a share of the shard's housekeeping.
--
-- ARGV, after the postings: the field and the value of each entry.
-- Returns what read.lua would have, just before each posting was added.
local LOAD = 24

if own_epoch ~= epoch then
  -- The ledger has started over, and its numbers mean other entries now. A worker that was held up since
  -- before then must not turn the shard back.
  if previous_epoch == epoch then
    return redis.error_reply('LOST the history was lost during the check')
  end
  if own_epoch ~= NO_EPOCH then
    redis.call('UNLINK', shard)
  end
  own_epoch, previous_epoch = epoch, own_epoch
  level, split, stored, cursor, debt, last_floor, oldest = 1, 0, 0, 0, 0, floor, math.huge
end

-- A bucket's live postings, in two parts: those whose hash has the bit `bit` clear, and the others.
local function sift(bucket, bit)
  local parts, count = {{}, {}}, #bucket / 8
  for at = 1, #bucket, 8 do
    local token, number = parse('<I4I4', bucket, at)
    if (number - floor) % 2 ^ 32 < 2 ^ 31 then
      local part = parts[token / shards % (2 * bit) < bit and 1 or 2]
      part[#part + 1] = sub(bucket, at, at + 7)
    end
  end
  stored = stored - count + #parts[1] + #parts[2]
  return table.concat(parts[1]), table.concat(parts[2])
end

local function put(field, bucket)
  if bucket == '' then
    redis.call('HDEL', shard, field)
  else
    redis.call('HSET', shard, field, bucket)
  end
end

-- Deleting is rationed, so that no check pays for a whole burst that aged out at once.
local dead = {}
while oldest < floor and #dead < 30 + #ARGV do
  dead[#dead + 1], oldest = pack('<I7', oldest), oldest + shards
end
if #dead > 0 then
  redis.call('HDEL', shard, unpack(dead))
end

-- Every bucket is swept twice in the time that the history takes to turn over.
if floor > last_floor then
  debt = math.min(debt + 2 * (level + split) * (floor - last_floor) / (live + 1), level + split)
end
last_floor = floor
for _ = 1, math.min(debt, 8 + #postings / 32) do
  local field = pack('<I4', cursor)
  local bucket = redis.call('HGET', shard, field)
  if bucket then
    local kept = sift(bucket, 2 ^ 32)
    if #kept < #bucket then
      put(field, kept)
    end
  end
  cursor, debt = (cursor + 1) % (level + split), debt - 1
end

while stored + #postings / 8 > LOAD * (level + split) do
  local field = pack('<I4', split)
  local low, high = sift(redis.call('HGET', shard, field) or '', level)
  put(pack('<I4', level + split), high)
  put(field, low)
  split = split + 1
  if split == level then
    level, split = 2 * level, 0
  end
end

local fields, distinct, buckets = load_buckets()
local lengths, lists = {}, {}
for index, field in ipairs(fields) do
  local bucket, posting = buckets[field], sub(postings, index * 8 - 7, index * 8)
  local at, length = locate(bucket, sub(posting, 1, 4))
  lengths[index] = length
  if not at then
    buckets[field], stored = bucket .. posting, stored + 1
  else
    local list = sub(bucket, at, at + 8 * length - 1)
    lists[#lists + 1] = list
    if find(list, posting, 1, true) then
      -- An undecided entry is posted again by each of its repeats.
    elseif length < depth then
      buckets[field], stored = sub(bucket, 1, at - 1) .. posting .. sub(bucket, at), stored + 1
    else
      buckets[field] = sub(bucket, 1, at - 1) .. posting .. sub(list, 1, -9) .. sub(bucket, at + 8 * length)
    end
  end
end

local writes = {'state', ''}
for _, field in ipairs(distinct) do
  writes[#writes + 1] = field
  writes[#writes + 1] = buckets[field]
end
for index = 3, #ARGV, 2 do
  oldest = math.min(oldest, (parse('<I7', ARGV[index])))
  writes[#writes + 1] = ARGV[index]
  writes[#writes + 1] = ARGV[index + 1]
end
writes[2] = pack(STATE, own_epoch, previous_epoch, level, split, stored, cursor, debt, last_floor, oldest)
redis.call('HSET', shard, unpack(writes))
if lifetime == 0 then
  redis.call('PERSIST', shard)
else
  redis.call('PEXPIRE', shard, string.format('%d', lifetime))
end
return {string.char(unpack(lengths)), table.concat(lists)}
