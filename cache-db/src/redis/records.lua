-- Reads and writes the records KEYS[2..] of the shard KEYS[1]. A record counts only while it has
-- its shard's generation, so replacing or deleting the shard drops all of its records in one step.
-- Times have 20 digits and are compared as text, since Lua's numbers are too coarse for them.
local shard, record, action = KEYS[1], KEYS[2], ARGV[1]
local name, tenant, freshness, generation, read_at =
  unpack(redis.call('HMGET', shard, 'table', 'tenant', 'freshness', 'generation', 'read_at'))

-- The key, value, encoding, basis, moment and expiry of a record that counts.
local function read(key)
  if generation and redis.call('HGET', key, 'generation') == generation then
    return redis.call('HMGET', key, 'key', 'value', 'encoding', 'basis', 'moment', 'expires_at')
  end
end

if action == 'scan' or action == 'clear' then
  local wanted, whole = ARGV[2], ARGV[3] == '1'
  local chosen = name and (whole and name or string.sub(name, 1, #wanted)) == wanted
  if action == 'clear' then
    return (chosen or not name) and redis.call('UNLINK', unpack(KEYS)) or 0
  elseif not chosen then
    return {#KEYS - 1, '', '', '', {}}
  end
  local rows, room, taken = {}, tonumber(ARGV[4]), 0
  while taken < #KEYS - 1 and room > 0 do
    taken = taken + 1
    local row = read(KEYS[taken + 1])
    if row then
      rows[#rows + 1] = row
      room = room - #row[1] - #row[2] - #row[4]
    end
  end
  return {taken, name, tenant, freshness, rows}
end

local own_read_at, own_key, now, retention = ARGV[5], ARGV[6], ARGV[7], tonumber(ARGV[8])
local same_tenant = name == ARGV[2] and tenant == ARGV[3]
local same_shard = same_tenant and freshness == ARGV[4]

local function life(expires_at)
  local left = expires_at == '' and retention or (tonumber(expires_at) - tonumber(now)) / 1e6
  return math.max(1, math.ceil(math.min(left, retention)))
end

local function keep(expires_at)
  redis.call('PEXPIRE', record, string.format('%d', life(expires_at)))
  if redis.call('PTTL', shard) < retention then
    redis.call('PEXPIRE', shard, ARGV[8])
  end
end

if action == 'get' then
  local row = same_shard and read(record)
  if not row or row[1] ~= own_key then
    return {same_tenant and not same_shard and 1 or 0, {}}
  end
  -- Only now and then, so that most reads write nothing to replicas or to disk.
  if tonumber(own_read_at) > 0 and redis.call('PTTL', record) < life(row[6]) * 0.9 then
    keep(row[6])
  end
  row[1] = ''
  return {0, {row}}
elseif action == 'remove' then
  local found = same_shard and redis.call('HGET', record, 'key') == own_key
  return found and redis.call('UNLINK', record) or 0
end

local replaces, spare_generation, expires_at = ARGV[9], ARGV[10], ARGV[15]

local function is_later(stored, than)
  return stored > than and stored <= now
end

if same_shard then
  local stored = redis.call('HMGET', record, 'generation', 'moment')
  if stored[1] == generation and is_later(stored[2], replaces) then
    return 0
  end
elseif same_tenant and is_later(read_at, own_read_at) then
  return 0
end
if not same_shard then
  generation = spare_generation
  redis.call('HSET', shard, 'table', ARGV[2], 'tenant', ARGV[3], 'freshness', ARGV[4],
    'generation', generation, 'read_at', own_read_at)
elseif not is_later(read_at, own_read_at) then
  redis.call('HSET', shard, 'read_at', own_read_at)
end
redis.call('HSET', record, 'generation', generation, 'key', own_key, 'value', ARGV[11],
  'encoding', ARGV[12], 'basis', ARGV[13], 'moment', ARGV[14], 'expires_at', expires_at)
keep(expires_at)
return 1
