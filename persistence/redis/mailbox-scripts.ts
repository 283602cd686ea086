import { MINUTE } from '../../common/clock.js'
import { OTHER_NODES } from '../change.js'
import { NODES } from '../cluster/membership.js'

/*
 * A node's mailbox is a stream, with an entry for each flush that has posts for it. An entry carries the count of all
 * bytes posted so far, by which the reader sees a gap. A mailbox lasts as long as its node's record: what it holds then,
 * and what still comes, is set aside for another node to look through.
 */

export const MAILBOX = 'signalbox:mailbox:'
export const LEFTOVERS = 'signalbox:leftovers:'
/** For each node, the bytes that have been posted to it, and those that it has cleared away. */
const OFFSETS = 'signalbox:mailbox-offsets'
const LEFTOVERS_LIFE_MS = 10 * MINUTE

/** The first part of the write script. ARGV 6 to 8 are the writer's id, 1 if it is a member, and the largest backlog. */
export const CHECK_MEMBER = `
local writer = ARGV[6]
local function isMember(node) return redis.call('HEXISTS', KEYS[1], '${NODES}' .. node) == 1 end
if ARGV[7] == '1' and not isMember(writer) then return redis.error_reply('the other nodes have given this one up') end
`

/** The last part of the write script, which has gathered `removed` keys and `posts`. */
export const DELIVER_POSTS = `
if writer then
  for _, key in ipairs(removed) do
    if string.sub(key, 1, ${NODES.length}) == '${NODES}' then
      local node = string.sub(key, ${NODES.length + 1})
      redis.call('HDEL', '${OFFSETS}', node, node .. ':cleared')
      if node == writer then
        redis.call('UNLINK', '${MAILBOX}' .. node)
      elseif redis.call('EXISTS', '${MAILBOX}' .. node) == 1 then
        redis.call('RENAME', '${MAILBOX}' .. node, '${LEFTOVERS}' .. node)
        redis.call('PEXPIRE', '${LEFTOVERS}' .. node, ${LEFTOVERS_LIFE_MS})
      end
    end
  end

  local parcels, nodeKeys = {}, nil
  local function add(node, bytes)
    parcels[node] = parcels[node] or {}
    table.insert(parcels[node], bytes)
  end
  for _, post in ipairs(posts) do
    if post[1] == '${OTHER_NODES}' then
      nodeKeys = nodeKeys or redis.call('ZRANGEBYLEX', KEYS[2], '[${NODES}', '(${NODES}~')
      for _, key in ipairs(nodeKeys) do
        if key ~= '${NODES}' .. writer then add(string.sub(key, ${NODES.length + 1}), post[2]) end
      end
    else
      add(post[1], post[2])
    end
  end

  for node, parcel in pairs(parcels) do
    local bytes = table.concat(parcel)
    if isMember(node) then
      local offset = redis.call('HINCRBY', '${OFFSETS}', node, #bytes)
      local backlog = offset - #bytes - tonumber(redis.call('HGET', '${OFFSETS}', node .. ':cleared') or 0)
      if backlog > tonumber(ARGV[8]) then bytes = '' end
      redis.call('XADD', '${MAILBOX}' .. node, '*', 'from', writer, 'offset', offset, 'bytes', bytes)
    else
      redis.call('XADD', '${LEFTOVERS}' .. node, '*', 'from', writer, 'offset', 0, 'bytes', bytes)
      redis.call('PEXPIRE', '${LEFTOVERS}' .. node, ${LEFTOVERS_LIFE_MS})
    end
  end
end`

/** KEYS: a mailbox. ARGV: its node, the id of the last entry to clear away, and that entry's offset. */
export const CLEAR_SCRIPT = `
redis.call('XTRIM', KEYS[1], 'MINID', ARGV[2])
redis.call('XDEL', KEYS[1], ARGV[2])
if redis.call('HEXISTS', '${OFFSETS}', ARGV[1]) == 1 then redis.call('HSET', '${OFFSETS}', ARGV[1] .. ':cleared', ARGV[3]) end
`
