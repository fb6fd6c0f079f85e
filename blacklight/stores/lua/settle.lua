-- Write outcomes into the ledger. When two workers decided the same entry, a flag wins.
--
-- KEYS: the ledger.  ARGV: epoch, and for each entry its digest, number and outcome.
-- Returns the outcomes that now stand, a byte each.
local ROW, DECISION = '<ddB', '<c8dB'
if redis.call('HGET', KEYS[1], 'epoch') ~= ARGV[1] then
  return redis.error_reply('LOST the history was lost during the check')
end

local outcomes, at = {}, 1
while at <= #ARGV[2] do
  local digest, number, outcome
  digest, number, outcome, at = struct.unpack(DECISION, ARGV[2], at)
  local row = redis.call('HGET', KEYS[1], digest)
  if row then
    local stored_number, first_id, stored_outcome = struct.unpack(ROW, row)
    if stored_number == number then
      outcome = math.max(outcome, stored_outcome)
      redis.call('HSET', KEYS[1], digest, struct.pack(ROW, number, first_id, outcome))
    end
  end
  outcomes[#outcomes + 1] = string.char(outcome)
end
return table.concat(outcomes)
