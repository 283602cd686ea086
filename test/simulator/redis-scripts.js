/* A model of the Lua scripts in persistence/redis and cluster/. redis-model.test.js holds the two to the same results. */

const [REMOVE, ADD, PUT_AGAIN, EVENT, MESSAGE, FOLLOW] = [1, 2, 3, 4, 5, 6]
const [ANY_VERSION, UNCHECKED] = [-1, -2]
const [POSITION, FIRST_POSITION] = ['position', 1e9]
const FEED = 'signalbox:feed:'
const FOLLOWED = 'signalbox:followed:'
const LEFTOVERS = 'signalbox:leftovers'
const OFFSETS = 'signalbox:feed-offsets'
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
const contentOf = (record) => record?.subarray(record.indexOf(':') + 1)
const recordOf = (version, value) => Buffer.concat([Buffer.from(`${version}:`), Buffer.from(value)])

export function writeBatch(redis, records, index, ownerKey, writerKey, claim, batch, epoch, _, id, ...node) {
  const { data } = redis
  const [writer, writesAsMember, maxBacklog, sequence] = node
  if ((data.get(ownerKey) ?? claim) !== claim)
    throw new ReplyError('another Signalbox server has taken over this Redis')
  const [, lastEpoch, lastReceipt] = /^(\d+) (.*)$/.exec(data.get(writerKey) ?? '0 0')
  if (epoch < Number(lastEpoch)) throw new ReplyError('this connection has been replaced')
  if (writesAsMember === 1 && !data.hget(records, NODES + writer))
    throw new ReplyError('the other nodes have given this one up')

  const store = (key, record) => {
    data.hset(records, key, record)
    if (record) data.zadd(index, key)
    else data.zrem(index, key)
  }
  const passes = ({ kind, number, key }) => {
    const version = versionOf(data.hget(records, key))
    return kind === ADD || number === UNCHECKED || number === version || (number === ANY_VERSION && version > 0)
  }
  const first = Math.max(versionOf(data.hget(records, POSITION)) + 1, FIRST_POSITION)
  const pulse = data.hget(records, NODES + writer)
  if (pulse) store(NODES + writer, recordOf(first, contentOf(pulse)))
  const [conflicts, posts, written] = [[], [], new Set()]
  let position = first - 1
  for (const writes of commitsIn(batch)) {
    position++
    if (!writes.every(passes)) {
      conflicts.push(position - first)
      continue
    }
    for (const { kind, number, key, value } of writes) {
      if (kind >= EVENT) {
        posts.push({ kind, address: key, frame: value, position })
        continue
      }
      const sum = kind === ADD && number + Number(contentOf(data.hget(records, key)) ?? 0)
      store(key, kind === REMOVE || sum === 0 ? undefined : recordOf(position, kind === ADD ? `${sum}` : value))
      written.add(key)
    }
  }
  const last = Math.max(position, first)
  store(POSITION, recordOf(last, `${last}`))

  let offset = -1
  if (writer !== undefined) {
    const left = [...written].filter((key) => key.startsWith(NODES) && !data.hget(records, key))
    for (const key of left) closeFeed(data, key.slice(NODES.length), writer, first)
    if (data.hget(records, NODES + writer)) {
      offset = raiseOffset(data, writer, 0)
      for (const { kind, address } of posts)
        if (kind >= FOLLOW) data.hset(FOLLOWED + writer, address, kind === FOLLOW || undefined)
    }
    const members = data.zrange(index, NODES, `${NODES}~`).map((key) => key.slice(NODES.length))
    const sent = posts.filter(({ kind }) => kind < FOLLOW)
    const named = sent.flatMap(({ address }) => address.split('@')[1] || [])
    for (const to of new Set([...named, ...members]))
      send(redis, sent, { to, isMember: members.includes(to), writer, maxBacklog, sequence })
  }
  const receipt = id === 0 ? lastReceipt : `${id} ${first} ${offset} ${conflicts.join(' ')}`
  data.set(ownerKey, claim)
  data.set(writerKey, `${epoch} ${receipt}`)
  return receipt
}

function raiseOffset(data, node, amount) {
  data.hset(OFFSETS, node, (data.hget(OFFSETS, node) ?? 0) + amount)
  return data.hget(OFFSETS, node)
}

function closeFeed(data, node, writer, position) {
  if (node !== writer && data.get(FEED + node)) {
    data.set(`${LEFTOVERS}:${node}:${position}`, data.get(FEED + node))
    data.hset(LEFTOVERS, `${LEFTOVERS}:${node}:${position}`, true)
  }
  for (const field of [node, `${node}:cleared`]) data.hset(OFFSETS, field, undefined)
  for (const key of [FEED + node, FOLLOWED + node]) data.set(key, undefined)
}

function send(redis, posts, { to, isMember, writer, maxBacklog, sequence }) {
  const { data } = redis
  const follows = (device) => device !== '' && (data.hget(FOLLOWED + to, '*') || data.hget(FOLLOWED + to, device))
  const isBehind = (data.hget(OFFSETS, to) ?? 0) - (data.hget(OFFSETS, `${to}:cleared`) ?? 0) > maxBacklog
  const frames = []
  let dropped = 0
  for (const { kind, address, frame, position } of posts) {
    const [device, node] = address.split('@')
    const isNamed = node === to && (isMember || kind === MESSAGE)
    if (!isNamed && !(isMember && to !== writer && (address === '*' || follows(device)))) continue
    if (kind === MESSAGE && isBehind) dropped++
    else frames.push(Buffer.from(Float64Array.of(position).buffer).reverse(), frame)
  }
  if (frames.length === 0 && dropped === 0) return
  const bytes = Buffer.concat(frames)
  const stream = isMember ? FEED + to : `${LEFTOVERS}:${to}`
  const offset = isMember ? raiseOffset(data, to, bytes.length + 1) : 0
  redis.xadd(stream, ['from', writer, 'sequence', sequence, 'offset', offset, 'dropped', dropped, 'bytes', bytes])
  if (!isMember) data.hset(LEFTOVERS, stream, true)
}

export function readRangeBuffer({ data }, records, index, from, to, offset, limit, isReverse, mostBytes) {
  const keys = data.zrange(index, from, to)
  const page = []
  let bytes = 0
  for (const key of (isReverse ? keys.reverse() : keys).slice(offset, offset + limit)) {
    const record = mostBytes > 0 ? data.hget(records, key) : Buffer.from('0:')
    page.push(Buffer.from(key), record)
    bytes += contentOf(record).length
    if (bytes > mostBytes) break
  }
  return page
}

export function evaluate({ data }, script, _keyCount, ...args) {
  if (script.includes('XTRIM')) {
    const [feed, node, id, offset] = args
    const entries = data.get(feed) ?? []
    const through = entries.findLastIndex(({ number }) => number <= Number.parseInt(id, 10))
    if (entries[through]?.number === Number.parseInt(id, 10)) data.hset(OFFSETS, `${node}:cleared`, offset)
    if (through >= 0) data.splice(feed, 0, through + 1)
    return null
  }
  const [ownerKey, writerKey, holder, claim] = args
  if ((data.get(ownerKey) ?? '') !== holder) return 0
  data.set(ownerKey, claim)
  data.set(writerKey, undefined)
  return 1
}
