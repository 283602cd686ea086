import type { Sliced } from '../../common/slices.js'
import { WRITES_A_STEP } from '../backend.js'
import type { Write } from '../change.js'
import { CHECK_MEMBER, DELIVER_POSTS } from './mailbox-scripts.js'

/*
 * All records are fields of one hash, each "<version>:<value>". A sorted set with equal scores holds the same keys in
 * order. A batch travels as one packed argument, which is much cheaper for both sides than thousands of them.
 */

const PUT = 0
const REMOVE = 1
const ADD = 2
/** Puts the value of the write before it, so that a message for many sessions travels once. */
const PUT_AGAIN = 3
const POST = 4
const UNCHECKED = -1

/**
 * KEYS: records, index, owner, epoch, outcome. ARGV: this server's claim, the packed batch, the number of its connection,
 * 1 if it may go past maxmemory, its mark if any, and in a cluster the writer. Returns the commits that conflicted.
 */
export const WRITE_SCRIPT = `
local owner = redis.call('GET', KEYS[3])
if owner and owner ~= ARGV[1] then return redis.error_reply('another Signalbox server has taken over this Redis') end
-- A batch that was held up on an abandoned connection must not land on top of later ones.
local epoch = tonumber(redis.call('GET', KEYS[4]) or 0)
if tonumber(ARGV[3]) < epoch then return redis.error_reply('this connection has been replaced') end
${CHECK_MEMBER}
local outcomes, order, conflicts, posts = {}, {}, {}, {}
local function current(key)
  local outcome = outcomes[key]
  if outcome == nil then return redis.call('HGET', KEYS[1], key) end
  return outcome
end

local batch, position, index = ARGV[2], 1, 0
while position <= #batch do
  local count
  count, position = struct.unpack('>I4', batch, position)
  local writes, passes = {}, true
  for n = 1, count do
    local kind, number, key, value
    kind, number, key, value, position = struct.unpack('>BdI2c0I4c0', batch, position)
    if kind == ${PUT_AGAIN} then value = writes[n - 1][4] end
    writes[n] = { kind, number, key, value }
    if passes and kind ~= ${ADD} and number ~= ${UNCHECKED} then
      local record = current(key)
      passes = number == (record and tonumber(string.match(record, '^%d+')) or 0)
    end
  end
  if passes then
    for n = 1, count do
      local kind, number, key, outcome = unpack(writes[n])
      if kind == ${REMOVE} then
        outcome = false
      elseif kind == ${ADD} then
        local record = current(key)
        local sum = number + (record and tonumber(string.sub(record, 3)) or 0)
        outcome = sum ~= 0 and string.format('1:%.0f', sum)
      end
      if kind == ${POST} then
        posts[#posts + 1] = { key, outcome }
      else
        if outcomes[key] == nil then order[#order + 1] = key end
        outcomes[key] = outcome
      end
    end
  else
    conflicts[#conflicts + 1] = index
  end
  index = index + 1
end

local function inSlices(command, target, arguments)
  for first = 1, #arguments, 2000 do
    redis.call(command, target, unpack(arguments, first, math.min(first + 1999, #arguments)))
  end
end
local fields, members, removed, used = {}, {}, {}, 0
for _, key in ipairs(order) do
  if outcomes[key] then
    fields[used + 1], fields[used + 2], members[used + 1], members[used + 2] = key, outcomes[key], '0', key
    used = used + 2
  else
    removed[#removed + 1] = key
  end
end
-- Additions go first: a Redis that is out of memory refuses a script only at its first write.
if ARGV[4] == '1' then redis.call('HDEL', KEYS[1], '') end
inSlices('HSET', KEYS[1], fields)
inSlices('ZADD', KEYS[2], members)
inSlices('HDEL', KEYS[1], removed)
inSlices('ZREM', KEYS[2], removed)
${DELIVER_POSTS}
if not owner then redis.call('SET', KEYS[3], ARGV[1]) end
if tonumber(ARGV[3]) > epoch then redis.call('SET', KEYS[4], ARGV[3]) end
if ARGV[5] ~= '' then redis.call('SET', KEYS[5], ARGV[5] .. ' ' .. table.concat(conflicts, ' ')) end
return conflicts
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

const WRITE_OVERHEAD = 1 + 8 + 2 + 4 + `${Number.MAX_SAFE_INTEGER}:`.length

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

function kindOf({ value, expect, add, isPost }: Write, before: Write | undefined): number {
  if (isPost) return POST
  if (add !== undefined) return ADD
  if (value === undefined) return REMOVE
  return value === before?.value && expect === before.expect ? PUT_AGAIN : PUT
}

function packWrite({ key, value = '', expect, add }: Write, kind: number, packed: Buffer, start: number): number {
  let end = packed.writeUInt8(kind, start)
  end = packed.writeDoubleBE(add ?? expect ?? UNCHECKED, end)
  end = packed.writeUInt16BE(key.length, end)
  end += packed.write(key, end, 'latin1')
  const lengthAt = end
  end += 4
  if (kind === PUT) end += packed.write(`${(expect ?? 0) + 1}:`, end, 'latin1')
  if (kind === PUT || kind === POST)
    end += typeof value === 'string' ? packed.write(value, end) : value.copy(packed, end)
  packed.writeUInt32BE(end - lengthAt - 4, lengthAt)
  return end
}

export function unpackRecord(record: Buffer): { value: Buffer; version: number } {
  const colon = record.indexOf(':')
  return { value: record.subarray(colon + 1), version: Number(record.toString('latin1', 0, colon)) }
}
