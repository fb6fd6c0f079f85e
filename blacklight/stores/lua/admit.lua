-- Compare the signature, forget what has aged out, and give each digest a ticket.
--
-- KEYS: the ledger (a hash: digest -> number, first query id, outcome), the arrivals (a list of digest and
--       time, from entry `base` on), and if hardened the window (a list of the latest query ids and codes).
-- ARGV: signature, a fresh epoch, digests, ttl in microseconds, max_entries, lifetime of keys in ms, and if
--       hardened the window's size, the codes, and the end and the last row of the worker's copy of it.
-- Returns the stored signature if it differs. Else the epoch, the number of live entries, the tickets, and
--       if hardened the rows that the worker lacks: the first's number, the rows, whether they continue its copy.
local ledger, arrivals, window = KEYS[1], KEYS[2], KEYS[3]
local digests, ttl, most, lifetime = ARGV[3], tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6]
local COUNTERS, ROW, ARRIVAL, TICKET, UNDECIDED = '<ddddd', '<ddB', '<c8d', '<dddddd', 0

local signature, epoch, counters = unpack(redis.call('HMGET', ledger, 'signature', 'epoch', 'numbers'))
if signature and signature ~= ARGV[1] then
  return signature
end
local last_id, base, floor, head, latest = 0, 1, 1, 1, 0
if counters then
  last_id, base, floor, head, latest = struct.unpack(COUNTERS, counters)
end
local fresh = not signature or redis.call('LLEN', arrivals) ~= head - base
if fresh then
  epoch, base, floor = ARGV[2], head, head
  redis.call('UNLINK', unpack(KEYS))
  redis.call('HSET', ledger, 'signature', ARGV[1], 'epoch', epoch)
end

local clock = redis.call('TIME')
local now = clock[1] * 1e6 + clock[2]

local function aged(number)
  if number >= head then
    return false
  end
  local _, time = struct.unpack(ARRIVAL, redis.call('LINDEX', arrivals, number - base))
  return time <= now - ttl
end

floor = math.max(floor, head - most)
if ttl > 0 and aged(floor) then
  local stride = 1
  while aged(floor + stride) do
    floor, stride = floor + stride, stride * 2
  end
  while stride > 1 do
    stride = stride / 2
    if aged(floor + stride) then
      floor = floor + stride
    end
  end
  floor = floor + 1
end
if #digests == 0 and not fresh then
  return {epoch, head - floor, ''}
end

-- Deleting is rationed, so that no check pays for a whole burst that aged out at once.
local dead = math.min(floor - base, 32 + #digests / 4)
if dead > 0 then
  for _, arrival in ipairs(redis.call('LPOP', arrivals, dead)) do
    local digest = arrival:sub(1, 8)
    local row = redis.call('HGET', ledger, digest)
    if row and struct.unpack(ROW, row) == base then
      redis.call('HDEL', ledger, digest)
    end
    base = base + 1
  end
end

-- Should the clock step back, the arrivals must still be in order of time.
latest = math.max(latest, now)
local tickets = {}
for at = 1, #digests, 8 do
  local digest = digests:sub(at, at + 7)
  local row = redis.call('HGET', ledger, digest)
  local number, first_id, outcome = 0, 0, UNDECIDED
  if row then
    number, first_id, outcome = struct.unpack(ROW, row)
  end
  last_id = last_id + 1
  local before = head
  if number < floor then
    number, first_id, outcome, head = head, last_id, UNDECIDED, head + 1
    redis.call('HSET', ledger, digest, struct.pack(ROW, number, first_id, outcome))
    redis.call('RPUSH', arrivals, struct.pack(ARRIVAL, digest, latest))
    if window then
      local size = #ARGV[8] / (#digests / 8)
      local from = (at - 1) / 8 * size
      redis.call('RPUSH', window, struct.pack('<I8', first_id) .. ARGV[8]:sub(from + 1, from + size))
    end
  end
  tickets[#tickets + 1] = struct.pack(TICKET, last_id, number, first_id, outcome, floor, before)
  floor = math.max(floor, head - most)
end

local reply = {epoch, head - floor, table.concat(tickets)}
if window then
  local first, known = head - redis.call('LLEN', window), tonumber(ARGV[9])
  local continues = first < known and redis.call('LINDEX', window, known - 1 - first) == ARGV[10]
  local start = continues and known or first
  reply[4], reply[5] = start, table.concat(redis.call('LRANGE', window, start - first, -1))
  reply[6] = continues and 1 or 0
  redis.call('LTRIM', window, math.max(floor, head - ARGV[7], first) - first, -1)
end

redis.call('HSET', ledger, 'numbers', struct.pack(COUNTERS, last_id, base, floor, head, latest))
for _, key in ipairs(KEYS) do
  if lifetime == '0' then
    redis.call('PERSIST', key)
  else
    redis.call('PEXPIRE', key, lifetime)
  end
end
return reply
