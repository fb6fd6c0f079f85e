-- Compare the signature, forget what has aged out, and give each digest a ticket.
--
-- KEYS: the ledger (a hash: digest -> number, first query id, outcome) and the arrivals (a list of
--       digest and time, from entry `base` on).
-- ARGV: signature, a fresh epoch, digests, ttl in microseconds, max_entries, lifetime of keys in ms.
-- Returns the stored signature if it differs, else the epoch, the number of live entries and the tickets.
local ledger, arrivals = KEYS[1], KEYS[2]
local digests, ttl, most, lifetime = ARGV[3], tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6]
local COUNTERS, ROW, ARRIVAL, TICKET, UNDECIDED = '<ddddd', '<ddB', '<c8d', '<ddddd', 0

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
  redis.call('UNLINK', ledger, arrivals)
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
  if number < floor then
    number, first_id, outcome, head = head, last_id, UNDECIDED, head + 1
    redis.call('HSET', ledger, digest, struct.pack(ROW, number, first_id, outcome))
    redis.call('RPUSH', arrivals, struct.pack(ARRIVAL, digest, latest))
  end
  tickets[#tickets + 1] = struct.pack(TICKET, last_id, number, first_id, outcome, floor)
  floor = math.max(floor, head - most)
end

redis.call('HSET', ledger, 'numbers', struct.pack(COUNTERS, last_id, base, floor, head, latest))
for _, key in ipairs(KEYS) do
  if lifetime == '0' then
    redis.call('PERSIST', key)
  else
    redis.call('PEXPIRE', key, lifetime)
  end
end
return {epoch, head - floor, table.concat(tickets)}
