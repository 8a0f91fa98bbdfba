-- Every change of a job's state. Redis runs a script as one step, which is what makes a job end once.
-- ARGV[1] names the function to call. docs/formats.md lists the keys.
--
-- A unit is what a worker claims: "<job>:<n>" for a sweep's nth batch, and "<job>:0" for any other job.
-- Its holder proves the claim with a token, and loses it by not renewing the lease in time.

local LEASES = 'romserve:leases'
local QUEUES = { prediction = 'romserve:queue:predictions', sweep = 'romserve:queue:batches' }
QUEUES.calibration = 'romserve:queue:calibrations'
QUEUES.optimisation = 'romserve:queue:optimisations'
QUEUES.sensitivity = QUEUES.optimisation
local actions = {}

local function key(id, part) return 'romserve:job:' .. id .. (part and ':' .. part or '') end

-- An owner's jobs of one kind, by age. Those that have expired are dropped as they are met.
local function jobs_of(owner, kind) return 'romserve:jobs:' .. kind .. ':' .. owner end

local function now()
  local time = redis.call('TIME')
  return time[1] + time[2] / 1e6
end

local function split(unit) return string.match(unit, '^(.*):(%d+)$') end

local function is_open(id)
  local status = redis.call('HGET', key(id), 'status')
  return status == 'queued' or status == 'running'
end

local function set_status(id, status, moment)
  redis.call('HSET', key(id), 'status', status, moment, string.format('%.6f', now()))
  redis.call('XADD', key(id, 'events'), '*', 'status', status)
end

local function close(id, status)
  set_status(id, status, 'finished')
  redis.call('HINCRBY', 'romserve:totals', redis.call('HGET', key(id), 'kind') .. ':' .. status, 1)
  local seconds = redis.call('HGET', key(id), 'keep')
  for _, name in ipairs({ key(id), key(id, 'events'), key(id, 'points'), key(id, 'rows') }) do
    redis.call('EXPIRE', name, seconds)
  end
end

local function holds(unit, token)
  local id, n = split(unit)
  return is_open(id) and redis.call('HGET', key(id), 'token:' .. n) == token
end

local function release(unit)
  local id, n = split(unit)
  redis.call('ZREM', LEASES, unit)
  redis.call('HDEL', key(id), 'token:' .. n, 'tries:' .. n)
end

-- A point's row, or a prediction's only one.
local function add_row(id, index, status, row)
  if redis.call('HSETNX', key(id, 'rows'), index, row) == 0 then return end
  redis.call('HINCRBY', key(id), status, 1)
  local kind, total = unpack(redis.call('HMGET', key(id), 'kind', 'total'))
  if status == 'failed' then redis.call('HSETNX', key(id), 'first_failure', index) end
  if string.find(row, '"warnings": ["', 1, true) then
    redis.call('HINCRBY', key(id), 'warned', 1)
    redis.call('HSETNX', key(id), 'first_warned', index)
  end
  if kind ~= 'sweep' then
    close(id, status)
  elseif redis.call('HLEN', key(id, 'rows')) == tonumber(total) then
    close(id, 'succeeded')
  end
end

-- Drop the batches of sweeps that have ended, and let the others take turns. Returns how many wait.
local function deal()
  local order, by_job, dealt = {}, {}, {}
  for _, unit in ipairs(redis.call('LRANGE', QUEUES.sweep, 0, -1)) do
    local id = split(unit)
    if by_job[id] == nil then
      by_job[id] = is_open(id) and {}
      if by_job[id] then table.insert(order, by_job[id]) end
    end
    if by_job[id] then table.insert(by_job[id], unit) end
  end
  local round = 1
  while #order > 0 do
    local longer = {}
    for _, units in ipairs(order) do
      table.insert(dealt, units[round])
      if #units > round then table.insert(longer, units) end
    end
    order, round = longer, round + 1
  end
  redis.call('DEL', QUEUES.sweep)
  for first = 1, #dealt, 1000 do
    redis.call('RPUSH', QUEUES.sweep, unpack(dealt, first, math.min(first + 999, #dealt)))
  end
  return #dealt
end

-- Returns {'new' | 'repeat' | 'mismatch' | 'full', id}. The batches of points follow the named arguments.
function actions.submit(id, fields, once, body_digest, most_waiting)
  local job = cjson.decode(fields)
  if once ~= '' then
    local earlier, digest = unpack(redis.call('HMGET', once, 'id', 'digest'))
    if earlier and redis.call('EXISTS', key(earlier)) == 1 then
      return { digest == body_digest and 'repeat' or 'mismatch', earlier }
    end
  end
  local units = math.max(1, #ARGV - 6)
  local room = tonumber(most_waiting) - units
  if redis.call('LLEN', QUEUES[job.kind]) > room and (job.kind ~= 'sweep' or deal() > room) then
    return { 'full', id }
  end
  for name, value in pairs(job) do redis.call('HSET', key(id), name, value) end
  set_status(id, 'queued', 'created')
  local own = jobs_of(job.owner, job.kind)
  for _, old in ipairs(redis.call('ZRANGE', own, 0, 3)) do
    if redis.call('EXISTS', key(old)) == 0 then redis.call('ZREM', own, old) end
  end
  redis.call('ZADD', own, redis.call('HGET', key(id), 'created'), id)
  for n = 0, units - 1 do
    if ARGV[7 + n] then redis.call('HSET', key(id, 'points'), n, ARGV[7 + n]) end
    redis.call('RPUSH', QUEUES[job.kind], id .. ':' .. n)
  end
  if job.kind == 'sweep' then deal() end
  if once ~= '' then
    redis.call('HSET', once, 'id', id, 'digest', body_digest)
    redis.call('EXPIRE', once, job.keep)
  end
  return { 'new', id }
end

-- `avoided` holds the digests of the models that this worker cannot load.
function actions.claim(kind, token, lease, avoided)
  local place = 0
  while true do
    local unit = place < 1000 and redis.call('LINDEX', QUEUES[kind], place)
    if not unit then return false end
    local id, n = split(unit)
    if not is_open(id) then
      redis.call('LREM', QUEUES[kind], 1, unit)
    elseif string.find(avoided, redis.call('HGET', key(id), 'digest'), 1, true) then
      place = place + 1
    else
      redis.call('LREM', QUEUES[kind], 1, unit)
      if redis.call('HGET', key(id), 'status') == 'queued' then set_status(id, 'running', 'started') end
      redis.call('HSET', key(id), 'token:' .. n, token)
      redis.call('HINCRBY', key(id), 'tries:' .. n, 1)
      redis.call('ZADD', LEASES, now() + lease, unit)
      return unit
    end
  end
end

function actions.renew(unit, token, lease, progress)
  if not holds(unit, token) then return 0 end
  if progress ~= '' then redis.call('HSET', key((split(unit))), 'progress', progress) end
  redis.call('ZADD', LEASES, now() + lease, unit)
  return 1
end

-- Pieces follow as (first step, last step, data). A second try sends again what the first had sent.
function actions.append(unit, token)
  if not holds(unit, token) then return 0 end
  local id = split(unit)
  for i = 4, #ARGV, 3 do
    if tonumber(ARGV[i]) > tonumber(redis.call('HGET', key(id), 'step') or -1) then
      redis.call('XADD', key(id, 'events'), '*', 'step', ARGV[i + 1], 'piece', ARGV[i + 2])
      redis.call('HSET', key(id), 'step', ARGV[i + 1])
    end
  end
  return 1
end

function actions.record(unit, token, index, status, row)
  if not holds(unit, token) then return 0 end
  local id, n = split(unit)
  redis.call('HDEL', key(id), 'trouble')
  redis.call('HSET', key(id), 'tries:' .. n, 1)  -- tries count against the point being worked on
  add_row(id, index, status, row)
  return 1
end

function actions.release(unit, token)
  if holds(unit, token) or not is_open((split(unit))) then release(unit) end
end

-- The unit goes back to the head of its queue, and this try does not count.
function actions.give_back(unit, token, trouble)
  if not holds(unit, token) then return actions.release(unit, token) end
  local id, n = split(unit)
  redis.call('ZREM', LEASES, unit)
  redis.call('HDEL', key(id), 'token:' .. n)
  redis.call('HINCRBY', key(id), 'tries:' .. n, -1)
  if trouble ~= '' then redis.call('HSET', key(id), 'trouble', trouble) end
  redis.call('LPUSH', QUEUES[redis.call('HGET', key(id), 'kind')], unit)
end

function actions.cancel(id)
  if not is_open(id) then return end
  close(id, 'cancelled')
  local kind = redis.call('HGET', key(id), 'kind')
  if kind == 'sweep' then
    deal()
  else
    redis.call('LREM', QUEUES[kind], 1, id .. ':0')
  end
end

function actions.delete(id)
  actions.cancel(id)
  local owner, kind = unpack(redis.call('HMGET', key(id), 'owner', 'kind'))
  if owner then redis.call('ZREM', jobs_of(owner, kind), id) end
  redis.call('DEL', key(id), key(id, 'events'), key(id, 'points'), key(id, 'rows'))
end

-- The ids of one page, newest first.
function actions.list(owner, kind, offset, count)
  local own = jobs_of(owner, kind)
  while true do
    local ids, gone = redis.call('ZREVRANGE', own, offset, offset + count - 1), 0
    for _, id in ipairs(ids) do
      if redis.call('EXISTS', key(id)) == 0 then gone = gone + redis.call('ZREM', own, id) end
    end
    if gone == 0 then return ids end
  end
end

-- List a job that a release with no such lists has stored.
function actions.enlist(id)
  local owner, kind, created = unpack(redis.call('HMGET', key(id), 'owner', 'kind', 'created'))
  if created then redis.call('ZADD', jobs_of(owner, kind), created, id) end
end

-- Put units whose lease ran out back at the head of their queue. A point that has used up its
-- tries gets `row`, and the rest of its batch goes on. Returns the units.
function actions.recover(most_tries, row)
  local lost = redis.call('ZRANGEBYSCORE', LEASES, '-inf', now())
  for _, unit in ipairs(lost) do
    local id, n = split(unit)
    local tries, kind, size, total = unpack(redis.call('HMGET', key(id), 'tries:' .. n, 'kind', 'batch', 'total'))
    release(unit)
    if is_open(id) and tonumber(tries or 0) < tonumber(most_tries) then
      redis.call('HSET', key(id), 'tries:' .. n, tries or 0)
    elseif is_open(id) then
      local index = n * size
      while redis.call('HEXISTS', key(id, 'rows'), index) == 1 do index = index + 1 end
      if index < math.min((n + 1) * size, tonumber(total)) then add_row(id, index, 'failed', row) end
    end
    if is_open(id) then redis.call('LPUSH', QUEUES[kind], unit) end
  end
  return lost
end

return actions[ARGV[1]](unpack(ARGV, 2, math.min(#ARGV, 6)))
