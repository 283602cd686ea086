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
local function recordOf(node) return redis.call('HGET', KEYS[1], '${NODES}' .. node) end
if ARGV[7] == '1' and not recordOf(writer) then return redis.error_reply('the other nodes have given this one up') end`,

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
local own = recordOf(writer)
if own then
  redis.call('HSET', KEYS[1], '${NODES}' .. writer, string.format('%.0f:', last) .. string.match(own, ':(.*)'))
  offset = redis.call('HINCRBY', '${OFFSETS}', writer, 0)
end

local sent, devices, placeOf, targets = {}, { '${EVERY_DEVICE}' }, {}, {}
for _, post in ipairs(posts) do
  local kind, address, frame, position = unpack(post)
  if kind >= ${POSTS.follow} then
    if own then redis.call(kind == ${POSTS.follow} and 'SADD' or 'SREM', '${FOLLOWED}' .. writer, address) end
  else
    local device, node = string.match(address, '^(.*)@(.*)$')
    if device and device ~= '' and not placeOf[device] then
      devices[#devices + 1] = device
      placeOf[device] = #devices
    end
    if node and node ~= '' then targets[node] = targets[node] or false end
    sent[#sent + 1] = { kind, address == '${EVERY_NODE}', placeOf[device], node, frame, position }
  end
end
if #sent > 0 then
  for _, key in ipairs(redis.call('ZRANGEBYLEX', KEYS[2], '[${NODES}', '(${NODES}~')) do
    local node = string.sub(key, ${NODES.length + 1})
    if node ~= writer or targets[node] ~= nil then targets[node] = true end
  end
end

for node, isMember in pairs(targets) do
  local follows, frames, dropped = {}, {}, 0
  local isOther = isMember and node ~= writer
  for from = 1, isOther and #devices > 1 and #devices or 0, 2000 do
    local found = redis.call('SMISMEMBER', '${FOLLOWED}' .. node, unpack(devices, from, math.min(from + 1999, #devices)))
    for n, each in ipairs(found) do follows[from + n - 1] = each == 1 end
  end
  local isBehind
  for _, post in ipairs(sent) do
    local kind, isForAll, place, to, frame, position = unpack(post, 1, 6)
    local isMessage = kind == ${POSTS.message}
    if (to == node and (isMember or isMessage)) or (isOther and (isForAll or (place and (follows[1] or follows[place])))) then
      if isMessage and isBehind == nil then
        local given, cleared = unpack(redis.call('HMGET', '${OFFSETS}', node, node .. ':cleared'))
        isBehind = (given or 0) - (cleared or 0) > tonumber(ARGV[8])
      end
      -- Only messages are ever left out, so a node that is behind still learns of every change.
      if isMessage and isBehind then dropped = dropped + 1
      else frames[#frames + 1], frames[#frames + 2] = struct.pack('>d', position), frame end
    end
  end
  if #frames > 0 or dropped > 0 then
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
