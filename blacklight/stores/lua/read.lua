-- Returns the length of each posting's list, a byte each, and the lists.
if own_epoch ~= epoch then
  return redis.error_reply('LOST the history was lost during the check')
end

local fields, _, buckets = load_buckets()
local lengths, lists = {}, {}
for index, field in ipairs(fields) do
  local at, length = locate(buckets[field], sub(postings, index * 8 - 7, index * 8 - 4))
  lengths[index] = length
  if at then
    lists[#lists + 1] = sub(buckets[field], at, at + 8 * length - 1)
  end
end
return {string.char(unpack(lengths)), table.concat(lists)}
