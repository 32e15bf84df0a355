-- Grants, renews or releases the lease KEYS[1], whose value is its holder and a serial number.
local lease, action, holder, term = KEYS[1], ARGV[1], ARGV[2], ARGV[4]
local ticket = holder .. ' ' .. ARGV[3]
local current = redis.call('GET', lease)

if action == 'grant' then
  if current and string.match(current, '^%d+') ~= holder then
    return 0
  end
  redis.call('SET', lease, ticket, 'PX', term)
  return 1
elseif current ~= ticket then
  return 0
elseif action == 'renew' then
  return redis.call('PEXPIRE', lease, term)
end
return redis.call('DEL', lease)
