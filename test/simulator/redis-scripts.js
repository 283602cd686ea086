/* A model of the Lua scripts in persistence/redis. redis-model.test.js holds the two to the same results. */

const [REMOVE, ADD, PUT_AGAIN, POST] = [1, 2, 3, 4]
const UNCHECKED = -1
const MAILBOX = 'signalbox:mailbox:'
const LEFTOVERS = 'signalbox:leftovers:'
const OFFSETS = 'signalbox:mailbox-offsets'
const NODES = 'node/'

export class ReplyError extends Error {
  name = 'ReplyError'
}

function* commitsIn(batch) {
  for (let at = 0; at < batch.length; ) {
    const writes = []
    const count = batch.readUInt32BE(at)
    for (at += 4; writes.length < count; ) {
      const keyEnd = at + 11 + batch.readUInt16BE(at + 9)
      const end = keyEnd + 4 + batch.readUInt32BE(keyEnd)
      const kind = batch[at]
      const value = kind === PUT_AGAIN ? writes.at(-1).value : batch.subarray(keyEnd + 4, end)
      writes.push({ kind, number: batch.readDoubleBE(at + 1), key: batch.toString('latin1', at + 11, keyEnd), value })
      at = end
    }
    yield writes
  }
}

const versionOf = (record) => (record ? Number(record.toString('latin1', 0, record.indexOf(':'))) : 0)

export function writeBatch(redis, records, index, ownerKey, epochKey, outcomeKey, ...argv) {
  const { data } = redis
  const [claim, batch, epoch, , mark, writer, writesAsMember, maxBacklog] = argv
  const isMember = (node) => data.hget(records, NODES + node) !== undefined
  if ((data.get(ownerKey) ?? claim) !== claim)
    throw new ReplyError('another Signalbox server has taken over this Redis')
  if (epoch < (data.get(epochKey) ?? 0)) throw new ReplyError('this connection has been replaced')
  if (writesAsMember === 1 && !isMember(writer)) throw new ReplyError('the other nodes have given this one up')

  const [conflicts, posts, removed] = [[], [], []]
  let count = 0
  for (const writes of commitsIn(batch)) {
    const passes = ({ kind, number, key }) =>
      kind === ADD || number === UNCHECKED || number === versionOf(data.hget(records, key))
    const isPassing = writes.every(passes)
    if (!isPassing) conflicts.push(count)
    count++
    for (let { kind, number, key, value } of isPassing ? writes : []) {
      if (kind === POST) {
        posts.push([key, value])
        continue
      }
      if (kind === ADD) {
        const sum = number + Number(data.hget(records, key)?.subarray(2).toString() ?? 0)
        value = sum === 0 ? undefined : Buffer.from(`1:${sum}`)
      }
      if (kind === REMOVE) value = undefined
      data.hset(records, key, value)
      if (value) data.zadd(index, key)
      else data.zrem(index, key)
      if (!value) removed.push(key)
    }
  }
  if (writer) {
    for (const node of removed.filter((key) => key.startsWith(NODES)).map((key) => key.slice(NODES.length))) {
      data.hset(OFFSETS, node, undefined)
      data.hset(OFFSETS, `${node}:cleared`, undefined)
      if (node !== writer && data.get(MAILBOX + node)) data.set(LEFTOVERS + node, data.get(MAILBOX + node))
      data.set(MAILBOX + node, undefined)
    }
    const parcels = new Map()
    const others = data.zrange(index, NODES, `${NODES}~`).map((key) => key.slice(NODES.length))
    for (const [to, bytes] of posts)
      for (const node of to === '*' ? others.filter((each) => each !== writer) : [to])
        parcels.set(node, [...(parcels.get(node) ?? []), bytes])
    for (const [node, parcel] of parcels) {
      let bytes = Buffer.concat(parcel)
      if (!isMember(node)) {
        redis.xadd(LEFTOVERS + node, ['from', writer, 'offset', 0, 'bytes', bytes])
        continue
      }
      const before = data.hget(OFFSETS, node) ?? 0
      const offset = before + bytes.length
      data.hset(OFFSETS, node, offset)
      if (before - (data.hget(OFFSETS, `${node}:cleared`) ?? 0) > maxBacklog) bytes = Buffer.alloc(0)
      redis.xadd(MAILBOX + node, ['from', writer, 'offset', offset, 'bytes', bytes])
    }
  }
  data.set(ownerKey, claim)
  data.set(epochKey, epoch)
  if (mark) data.set(outcomeKey, `${mark} ${conflicts.join(' ')}`)
  return conflicts
}

export function readRangeBuffer({ data }, records, index, from, to, offset, limit, isReverse, mostBytes) {
  const keys = data.zrange(index, from, to)
  const page = []
  let bytes = 0
  for (const key of (isReverse ? keys.reverse() : keys).slice(offset, offset + limit)) {
    const record = mostBytes > 0 ? data.hget(records, key) : Buffer.from('0:')
    page.push(Buffer.from(key), record)
    bytes += record.length - record.indexOf(':') - 1
    if (bytes > mostBytes) break
  }
  return page
}

export function evaluate({ data }, script, _keyCount, ...args) {
  if (script.includes('XTRIM')) {
    const [mailbox, node, id, offset] = args
    const through = (data.get(mailbox) ?? []).findLastIndex((entry) => entry.number <= Number.parseInt(id, 10))
    data.splice(mailbox, 0, through + 1)
    if (data.hget(OFFSETS, node) !== undefined) data.hset(OFFSETS, `${node}:cleared`, offset)
    return null
  }
  const [ownerKey, epochKey, holder, claim] = args
  if ((data.get(ownerKey) ?? '') !== holder) return 0
  data.set(ownerKey, claim)
  data.set(epochKey, undefined)
  return 1
}
