import { MINUTE } from '../common/clock.js'
import { POSTS, type ScriptParts } from '../persistence/redis/scripts.js'
import { NODES } from '../runtime/nodes.js'
import { EVERY_NODE } from './frames.js'

/*
 * A node's feed is a stream, with an entry for each flush that has something for it. It lasts as long as the node's
 * record. What it holds then, and the messages that still come, are set aside for another node to look through.
 */

export const FEED = 'signalbox:feed:'
/** For each node, the bytes that its feed has been given, with one more for each entry, and those that it has cleared. */
export const OFFSETS = 'signalbox:feed-offsets'
/** The devices whose events a node gets. */
const FOLLOWED = 'signalbox:followed:'
export const EVERY_DEVICE = '*'
/** The names of the streams that have been set aside. */
export const LEFTOVERS = 'signalbox:leftovers'
const LEFTOVERS_LIFE_MS = 10 * MINUTE

/** ARGV 6 to 9 are the writer's id, 1 if it counts itself a member, the largest backlog, and its sequence number. */
export const FEED_PARTS: ScriptParts = {
  start: `
local writer = ARGV[6]
local ownKey = '${NODES}' .. writer
local own = current(ownKey)
if ARGV[7] == '1' and not own then return redis.error_reply('the other nodes have given this one up') end
-- Each write is a heartbeat.
if own then store(ownKey, string.format('%.0f:', first) .. string.match(own, ':(.*)')) end`,

  end: `
local function setAside(stream)
  redis.call('PEXPIRE', stream, ${LEFTOVERS_LIFE_MS})
  redis.call('SADD', '${LEFTOVERS}', stream)
end
for _, key in ipairs(removed) do
  if string.sub(key, 1, ${NODES.length}) == '${NODES}' then
    local node = string.sub(key, ${NODES.length + 1})
    if node ~= writer and redis.call('EXISTS', '${FEED}' .. node) == 1 then
      local stream = string.format('${LEFTOVERS}:%s:%.0f', node, first)
      redis.call('RENAME', '${FEED}' .. node, stream)
      setAside(stream)
    end
    redis.call('HDEL', '${OFFSETS}', node, node .. ':cleared')
    redis.call('UNLINK', '${FEED}' .. node, '${FOLLOWED}' .. node)
  end
end
own = current(ownKey)
if own then offset = redis.call('HGET', '${OFFSETS}', writer) or redis.call('HINCRBY', '${OFFSETS}', writer, 0) end

-- By address: its node, and its device's place among the devices. By node: whether it is a member.
local nodeOf, placeOf, devices, targets, mayBeForAny = {}, {}, { '${EVERY_DEVICE}' }, {}, false
for n = 1, posts do
  local address = keys[n]
  if kinds[n] >= ${POSTS.follow} then
    if own then redis.call(kinds[n] == ${POSTS.follow} and 'SADD' or 'SREM', '${FOLLOWED}' .. writer, address) end
  elseif address == '${EVERY_NODE}' then
    mayBeForAny = true
  elseif not nodeOf[address] then
    local device, node = string.match(address, '^([^@]*)@(.*)')
    nodeOf[address] = node
    if node ~= '' then targets[node] = current('${NODES}' .. node) ~= false end
    if device ~= '' then devices[#devices + 1], placeOf[address], mayBeForAny = device, #devices + 1, true end
  end
end
for _, key in ipairs(mayBeForAny and redis.call('ZRANGEBYLEX', KEYS[2], '[${NODES}', '(${NODES}~') or {}) do
  if key ~= ownKey then targets[string.sub(key, ${NODES.length + 1})] = true end
end

for node, isMember in pairs(targets) do
  local follows, frames, used, dropped = {}, {}, 0, 0
  local isOther = isMember and node ~= writer
  for from = 1, isOther and #devices > 1 and #devices or 0, 2000 do
    local answers = redis.call('SMISMEMBER', '${FOLLOWED}' .. node, unpack(devices, from, math.min(from + 1999, #devices)))
    for n = 1, #answers do follows[from + n - 1] = answers[n] == 1 end
  end
  local isBehind
  for n = 1, posts do
    local address, isMessage = keys[n], kinds[n] == ${POSTS.message}
    local place = placeOf[address]
    if kinds[n] < ${POSTS.follow} and ((nodeOf[address] == node and (isMember or isMessage))
      or (isOther and (address == '${EVERY_NODE}' or (place and (follows[1] or follows[place]))))) then
      if isMessage and isBehind == nil then
        local given, cleared = unpack(redis.call('HMGET', '${OFFSETS}', node, node .. ':cleared'))
        isBehind = (given or 0) - (cleared or 0) > tonumber(ARGV[8])
      end
      -- Only messages are ever left out, so a node that is behind still learns of every change.
      if isMessage and isBehind then dropped = dropped + 1
      else frames[used + 1], frames[used + 2], used = struct.pack('>d', positions[n]), values[n], used + 2 end
    end
  end
  if used > 0 or dropped > 0 then
    local bytes = table.concat(frames)
    local stream = isMember and '${FEED}' .. node or '${LEFTOVERS}:' .. node
    local through = isMember and redis.call('HINCRBY', '${OFFSETS}', node, #bytes + 1) or 0
    redis.call('XADD', stream, '*', 'from', writer, 'sequence', ARGV[9], 'offset', through, 'dropped', dropped, 'bytes', bytes)
    if not isMember then setAside(stream) end
  end
end`,
}

/** KEYS: a feed. ARGV: its node, the id of the last entry to clear away, and that entry's offset. */
export const CLEAR_SCRIPT = `
redis.call('XTRIM', KEYS[1], 'MINID', ARGV[2])
if redis.call('XDEL', KEYS[1], ARGV[2]) == 1 then redis.call('HSET', '${OFFSETS}', ARGV[1] .. ':cleared', ARGV[3]) end
`
