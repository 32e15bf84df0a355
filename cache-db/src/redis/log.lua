-- The invalidation log: one sorted set, so that eviction takes all of it or none.
-- Each mark's score is its latest sequence number. A header with a negative score comes first.
-- The header names the server's replication id, and its score the server's run: see history.rs.
local log = KEYS[1]
local action, spare_epoch, life = ARGV[1], ARGV[2], tonumber(ARGV[3])
local since_epoch, since = ARGV[4], tonumber(ARGV[5])
local max_changes, max_marks = tonumber(ARGV[6]), tonumber(ARGV[7])
-- Marks, or for 'adopt' the server's replication id, its run, and whether it was promoted.
local packed, is_script_new = ARGV[8], ARGV[9] == 'new'
local UNKNOWN_RUN = '-1'

-- A script that begins by deleting may go on writing when memory is full. A replica refuses it.
local deleted = redis.pcall('ZREM', log, '')
if type(deleted) == 'table' and string.find(deleted.err, 'READONLY', 1, true) then
  return redis.error_reply('READONLY the server is a replica')
end

local first, run = unpack(redis.pcall('ZRANGE', log, 0, 0, 'WITHSCORES'))
local epoch, history, sequence, floor, size =
  string.match(first or '', '^(%d+) (%x+) (%d+) (%d+) (%d+)$')
sequence, floor = tonumber(sequence), tonumber(floor)

local is_sound = epoch
  and not is_script_new
  and tonumber(size) == redis.call('ZCARD', log) - 1
  and not (since_epoch == epoch and since > sequence)
if action == 'adopt' then
  local own_history, own_run, was_promoted = string.match(packed, '(%S+) (%S+) (%S+)')
  local is_same_run = tonumber(run) == tonumber(own_run) and was_promoted == 'false'
  is_sound = is_sound and (history == own_history or is_same_run)
  history, run, packed = own_history, own_run, ''
elseif not is_sound then
  history, run = '0', UNKNOWN_RUN
end

local function write_header(members)
  first = string.format('%s %s %d %d %d', epoch, history, sequence, floor, members)
  redis.call('ZADD', log, run, first)
end

-- The placeholder keeps the key and its expiry in being, and a script that fails leaves no header.
local function rewrite_header(change)
  redis.call('ZADD', log, -1, '')
  redis.call('ZREM', log, first)
  write_header(change())
  redis.call('ZREM', log, '')
end

if not is_sound then
  redis.call('UNLINK', log)
  epoch, sequence, floor, size = spare_epoch, 0, 0, 0
  write_header(0)
end
if redis.call('PTTL', log) < life * 0.75 then
  redis.call('PEXPIRE', log, ARGV[3])
end

local found, floor_before = {}, floor
if action == 'stamps' then
  for at = 1, #packed, 8 do
    found[#found + 1] = tonumber(redis.call('ZSCORE', log, string.sub(packed, at, at + 7))) or 0
  end
elseif since_epoch == epoch and since >= floor and since < sequence then
  found = table.concat(
    redis.call('ZRANGEBYSCORE', log, '(' .. ARGV[5], '+inf', 'LIMIT', 0, max_changes + 1))
else
  found = ''
end

if action == 'adopt' then
  rewrite_header(function() return size end)
elseif action == 'invalidate' or action == 'invalidate all' then
  rewrite_header(function()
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
    return members
  end)
end
return {epoch, sequence, floor_before, found, history, run == UNKNOWN_RUN and 0 or 1}
