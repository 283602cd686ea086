import { DAY } from '../../common/clock.js'
import type { Sliced } from '../../common/slices.js'
import { FIRST_POSITION, POSITION_KEY, WRITES_A_STEP } from '../backend.js'
import { ANY_VERSION, type Post, type Write } from '../change.js'

/*
 * All records are fields of one hash, each "<version>:<value>". A sorted set with equal scores holds the same keys in
 * order. A batch travels as one packed argument, which is much cheaper for both sides than thousands of them.
 */

const PUT = 0
const REMOVE = 1
const ADD = 2
/** Puts the value of the write before it, so that a message for many sessions travels once. */
const PUT_AGAIN = 3
/** These are no records, but for the feed. */
export const POSTS: Record<Post, number> = { event: 4, message: 5, follow: 6, unfollow: 7 }
const UNCHECKED = -2
/** How long Redis remembers a writer that it has not heard from. */
const WRITER_LIFE_MS = 30 * DAY

/**
 * Lua for the start and the end of the write script. The end has the number of `posts`, with their `kinds`, `keys`, `values`
 * and `positions`, and may set the receipt's `offset`. Numbers are written with %.0f, since %d has 32 bits on a 32-bit Redis.
 */
export interface ScriptParts {
  start: string
  end: string
}

/**
 * KEYS: records, index, owner, this writer's state. ARGV: its claim, the packed batch, the number of its connection,
 * 1 if it may go past maxmemory, and the write's id. Returns a receipt: that id, the first position, an offset and
 * the commits that conflicted. With the id 0 it returns that of the last write.
 */
export const writeScript = ({ start, end }: ScriptParts = { start: '', end: '' }): string => `
local owner, state = unpack(redis.call('MGET', KEYS[3], KEYS[4]))
if owner and owner ~= ARGV[1] then return redis.error_reply('another Signalbox server has taken over this Redis') end
local epoch, receipt = string.match(state or '0 0', '^(%d+) (.*)$')
-- A batch that was held up on an abandoned connection must not land on top of later ones.
if tonumber(ARGV[3]) < tonumber(epoch) then return redis.error_reply('this connection has been replaced') end

local found, outcomes, order = {}, {}, {}
local function current(key)
  if outcomes[key] ~= nil then return outcomes[key] end
  if found[key] == nil then found[key] = redis.call('HGET', KEYS[1], key) end
  return found[key]
end
local function store(key, record)
  if outcomes[key] == nil then order[#order + 1] = key end
  outcomes[key] = record
end
local last = current('${POSITION_KEY}')
local first = math.max(last and tonumber(string.match(last, '^%d+')) + 1 or 0, ${FIRST_POSITION})
local offset = -1
${start}

-- Lists side by side, which cost less than a table for each write. They have the posts so far, and then one commit's writes.
local kinds, numbers, keys, values, positions, conflicts, posts = {}, {}, {}, {}, {}, {}, 0
local batch, at, index, read = ARGV[2], 1, 0, struct.unpack
while at <= #batch do
  local count, passes, version = 0, true, nil
  count, at = read('>I4', batch, at)
  local from, to = posts + 1, posts + count
  for n = from, to do
    local kind, number
    kind, number, keys[n], values[n], at = read('>BdI2c0I4c0', batch, at)
    kinds[n], numbers[n] = kind, number
    if kind == ${PUT_AGAIN} then values[n] = values[n - 1] end
    if passes and kind ~= ${ADD} and number ~= ${UNCHECKED} then
      local record = current(keys[n])
      local held = record and tonumber(string.match(record, '^%d+')) or 0
      passes = number == held or (number == ${ANY_VERSION} and held > 0)
    end
  end
  for n = from, passes and to or 0 do
    local kind, key = kinds[n], keys[n]
    if kind >= ${POSTS.event} then
      posts = posts + 1
      kinds[posts], keys[posts], values[posts], positions[posts] = kind, key, values[n], first + index
    elseif kind == ${REMOVE} then
      store(key, false)
    else
      version = version or string.format('%.0f:', first + index)
      if kind == ${ADD} then
        local record = current(key)
        local sum = numbers[n] + (record and tonumber(string.match(record, ':(.*)')) or 0)
        store(key, sum ~= 0 and string.format('%s%.0f', version, sum))
      else
        store(key, version .. values[n])
      end
    end
  end
  if not passes then conflicts[#conflicts + 1] = index end
  index = index + 1
end
last = first + math.max(index - 1, 0)
store('${POSITION_KEY}', string.format('%.0f:%.0f', last, last))

local function inSlices(command, target, arguments)
  for first = 1, #arguments, 2000 do
    redis.call(command, target, unpack(arguments, first, math.min(first + 1999, #arguments)))
  end
end
local fields, members, removed, used, added = {}, {}, {}, 0, 0
for n = 1, #order do
  local key = order[n]
  if not outcomes[key] then
    removed[#removed + 1] = key
  else
    fields[used + 1], fields[used + 2], used = key, outcomes[key], used + 2
    -- One that was found is in the index already.
    if not found[key] then members[added + 1], members[added + 2], added = '0', key, added + 2 end
  end
end
-- Additions go first: a Redis that is out of memory refuses a script only at its first write.
if ARGV[4] == '1' then redis.call('HDEL', KEYS[1], '') end
inSlices('HSET', KEYS[1], fields)
inSlices('ZADD', KEYS[2], members)
inSlices('HDEL', KEYS[1], removed)
inSlices('ZREM', KEYS[2], removed)
${end}
if not owner then redis.call('SET', KEYS[3], ARGV[1]) end
if ARGV[5] ~= '0' then receipt = string.format('%s %.0f %.0f %s', ARGV[5], first, offset, table.concat(conflicts, ' ')) end
redis.call('SET', KEYS[4], ARGV[3] .. ' ' .. receipt, 'PX', ${WRITER_LIFE_MS})
return receipt
`

/** KEYS: records, index. ARGV: from, to, offset, limit, reverse, most bytes (0: keys only). Returns key, record, …. */
export const RANGE_SCRIPT = `
local from, to, budget = '[' .. ARGV[1], '(' .. ARGV[2], tonumber(ARGV[6])
local keys = ARGV[5] == '1'
  and redis.call('ZREVRANGEBYLEX', KEYS[2], to, from, 'LIMIT', ARGV[3], ARGV[4])
  or redis.call('ZRANGEBYLEX', KEYS[2], from, to, 'LIMIT', ARGV[3], ARGV[4])
local page, bytes = {}, 0
for n, key in ipairs(keys) do
  local record = budget > 0 and redis.call('HGET', KEYS[1], key) or '0:'
  page[2 * n - 1], page[2 * n] = key, record
  bytes = bytes + #record - string.find(record, ':', 1, true)
  if bytes > budget then break end
end
return page
`

const WRITE_OVERHEAD = 1 + 8 + 2 + 4

export function* packBatch(commits: readonly (readonly Write[])[]): Sliced<Buffer> {
  let size = 4 * commits.length
  let done = 0
  for (const writes of commits) {
    for (let index = 0; index < writes.length; index++) {
      const write = writes[index] as Write
      const valueBytes = kindOf(write, writes[index - 1]) === PUT_AGAIN ? 0 : Buffer.byteLength(write.value ?? '')
      size += WRITE_OVERHEAD + write.key.length + valueBytes
      if (++done % WRITES_A_STEP === 0) yield
    }
  }
  const packed = Buffer.allocUnsafe(size)
  let end = 0
  for (const writes of commits) {
    end = packed.writeUInt32BE(writes.length, end)
    for (let index = 0; index < writes.length; index++) {
      const write = writes[index] as Write
      end = packWrite(write, kindOf(write, writes[index - 1]), packed, end)
      if (++done % WRITES_A_STEP === 0) yield
    }
  }
  return packed.subarray(0, end)
}

function kindOf({ value, add, post }: Write, before: Write | undefined): number {
  if (post) return POSTS[post]
  if (add !== undefined) return ADD
  if (value === undefined) return REMOVE
  return value === before?.value ? PUT_AGAIN : PUT
}

function packWrite({ key, value = '', expect, add }: Write, kind: number, packed: Buffer, start: number): number {
  let end = packed.writeUInt8(kind, start)
  end = packed.writeDoubleBE(add ?? expect ?? UNCHECKED, end)
  end = packed.writeUInt16BE(key.length, end)
  end += packed.write(key, end, 'latin1')
  const lengthAt = end
  end += 4
  if (kind !== PUT_AGAIN) end += typeof value === 'string' ? packed.write(value, end) : value.copy(packed, end)
  packed.writeUInt32BE(end - lengthAt - 4, lengthAt)
  return end
}

export function unpackRecord(record: Buffer): { value: Buffer; version: number } {
  const colon = record.indexOf(':')
  return { value: record.subarray(colon + 1), version: Number(record.toString('latin1', 0, colon)) }
}
