-- The invalidation log: one sorted set, so that eviction takes all of it or none.
-- Each mark's score is its latest sequence number. A header with the score -1 comes first.
local log = KEYS[1]
local action, spare_epoch, life = ARGV[1], ARGV[2], tonumber(ARGV[3])
local since_epoch, since = ARGV[4], tonumber(ARGV[5])
local max_changes, max_marks, packed = tonumber(ARGV[6]), tonumber(ARGV[7]), ARGV[8]

-- A server takes a new replication id whenever it starts or is promoted: whenever its data may be
-- older than what it once acknowledged.
local replication = redis.call('INFO', 'replication')
if not string.find(replication, 'role:master', 1, true) then
  return redis.error_reply('READONLY the server is a replica')
end
local history = string.match(replication, 'master_replid:(%x+)')

local first = redis.pcall('ZRANGE', log, 0, 0)[1]
local epoch, written_in, sequence, floor, size =
  string.match(first or '', '^(%d+) (%x+) (%d+) (%d+) (%d+)$')
sequence, floor = tonumber(sequence), tonumber(floor)

local function write_header(members)
  first = string.format('%s %s %d %d %d', epoch, history, sequence, floor, members)
  redis.call('ZADD', log, -1, first)
end

if written_in ~= history
  or tonumber(size) ~= redis.call('ZCARD', log) - 1
  or (since_epoch == epoch and since > sequence)
then
  redis.call('UNLINK', log)
  epoch, sequence, floor = spare_epoch, 0, 0
  write_header(0)
end
if redis.call('PTTL', log) < life * 0.75 then
  redis.call('PEXPIRE', log, ARGV[3])
end

local found = {}
if action == 'stamps' then
  for at = 1, #packed, 8 do
    found[#found + 1] = tonumber(redis.call('ZSCORE', log, string.sub(packed, at, at + 7))) or 0
  end
  return {epoch, sequence, floor, found}
end

if since_epoch == epoch and since >= floor and since < sequence then
  found = redis.call('ZRANGEBYSCORE', log, '(' .. ARGV[5], '+inf', 'LIMIT', 0, max_changes + 1)
end
local floor_before = floor

if action ~= 'changes' then
  -- A script that begins by deleting may go on writing when memory is full. The placeholder keeps
  -- the key and its expiry in being, and leaves a header that won't parse if the script fails.
  redis.call('ZREM', log, '')
  redis.call('ZADD', log, -1, '')
  redis.call('ZREM', log, first)
  sequence = sequence + 1
  if action == 'invalidate all' then
    floor = sequence
  end
  local score = string.format('%d', sequence)
  for at = 1, #packed, 8 do
    redis.call('ZADD', log, score, string.sub(packed, at, at + 7))
  end
  local members = redis.call('ZCARD', log) - 1
  local excess = math.min(members - max_marks, #packed / 8 + 64)
  if excess > 0 then
    floor = math.max(floor, tonumber(redis.call('ZRANGE', log, excess, excess, 'WITHSCORES')[2]))
    members = members - redis.call('ZREMRANGEBYRANK', log, 1, excess)
  end
  write_header(members)
  redis.call('ZREM', log, '')
end
return {epoch, sequence, floor_before, table.concat(found)}
