"""The Lua scripts that run in Redis. Their times are milliseconds by its clock.

A rate limit's log is a sorted set of calls by their times. The pauses are another, by their ends.
"""

_NOW = """
local clock = redis.call('TIME')
local now = clock[1] * 1000 + clock[2] / 1000
local key = KEYS[1]
local function time_at(rank)
  return tonumber(redis.call('ZRANGE', key, rank, rank, 'WITHSCORES')[2])
end
"""

# Gives how many were booked, the wait for them, the log's length, and a sample of its times. Times
# come back in microseconds from now, since Redis would cut off a fraction.
BOOK = (
    _NOW
    + """
local ask = cjson.decode(ARGV[1])
for _, call in ipairs(ask.unbooked) do
  redis.call('ZADD', key, 'NX', now - call[2], call[1])
end
for _, entry in ipairs(ask.unused) do
  redis.call('ZREM', key, entry)
end
redis.call('ZREMRANGEBYSCORE', key, '-inf', now - ask.period)

local used, at, booked = redis.call('ZCARD', key), now, 0
if #ask.entries > 0 then
  if used > 0 and ask.gap > 0 then
    at = math.max(now, math.min(time_at(-1) + ask.gap, now + ask.longest_wait / 2))
  end
  if used + ask.fewest > ask.size then
    at = math.max(at, time_at(used + ask.fewest - ask.size - 1) + ask.period)
  end
  if at - now <= ask.longest_wait then
    local free = ask.size - redis.call('ZCOUNT', key, at - ask.period, '+inf')
    booked = math.min(#ask.entries, math.max(free, ask.fewest))
  end
  for n = 1, booked do
    redis.call('ZADD', key, at, ask.entries[n])
  end
end

local length = math.min(used + booked, ask.size)
local answer = {booked, math.ceil((at - now) * 1000), length}
local steps = math.min(length - 1, 16)
for step = 0, steps do
  local rank = math.floor(step * (length - 1) / math.max(steps, 1)) - length
  answer[#answer + 1] = math.ceil((time_at(rank) - now) * 1000)
end
if length > 0 then
  redis.call('PEXPIRE', key, math.ceil(time_at(-1) - now + ask.period))
end
-- The others hear when the count has grown by a step, so that they know their shares of it.
local step = ask.size / 50
if ask.freed then
  redis.call('PUBLISH', ask.channel, 'freed ' .. ask.subject .. ' ' .. length)
elseif math.floor((used + booked) / step) > math.floor(used / step) then
  redis.call('PUBLISH', ask.channel, 'used ' .. ask.subject .. ' ' .. length)
end
return answer
"""
)

# ARGV: whose pause it is, its length, and the channel and the words to announce it with.
PAUSE = (
    _NOW
    + """
local ends = math.max(now + ARGV[2], tonumber(redis.call('ZSCORE', key, ARGV[1]) or 0))
redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
redis.call('ZADD', key, ends, ARGV[1])
redis.call('PEXPIRE', key, math.ceil(time_at(-1) - now) + 1)
redis.call('PUBLISH', ARGV[3], ARGV[4])
"""
)

# Gives whose each pause is, and what is left of it, in turn.
PAUSES = (
    _NOW
    + """
local pauses = redis.call('ZRANGEBYSCORE', key, now, '+inf', 'WITHSCORES')
for n = 2, #pauses, 2 do
  pauses[n] = math.ceil(pauses[n] - now)
end
return pauses
"""
)
