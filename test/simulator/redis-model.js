import { RedisData } from './redis-data.js'
import { evaluate, readRangeBuffer, writeBatch } from './redis-scripts.js'

/** The answer of a command that blocks. */
class Waiting {
  constructor(ms, attempt, atTimeout) {
    Object.assign(this, { ms, attempt, atTimeout })
  }
}

const entriesAfter = ({ data }, key, id, count) =>
  (data.get(key) ?? [])
    .filter(({ number }) => number > Number.parseInt(id, 10))
    .slice(0, count)
    .map(({ number, fields }) => [Buffer.from(`${number}-0`), fields])

/** By ioredis's names. Each takes the model, and then the arguments. */
export const COMMANDS = {
  writeBatch,
  readRangeBuffer,
  eval: evaluate,
  get: ({ data }, key) => data.get(key) ?? null,
  hget: ({ data }, key, field) => data.hget(key, field)?.toString() ?? null,
  hmgetBuffer: ({ data }, key, ...fields) => fields.map((field) => data.hget(key, field) ?? null),
  zlexcount: ({ data }, key, from, to) => data.zrange(key, from.slice(1), to.slice(1)).length,
  smembers: ({ data }, key) => [...(data.get(key)?.keys() ?? [])],
  srem: ({ data }, key, member) => data.hset(key, member, undefined),
  unlink: ({ data }, key) => data.set(key, undefined),
  xread: () => null,
  xrangeBuffer: (redis, key, after, _end, _, count) => entriesAfter(redis, key, after.slice(1), count),
  xreadBuffer(redis, _, count, _block, ms, _streams, key, id) {
    const attempt = () => {
      const entries = entriesAfter(redis, key, id, count)
      return entries.length > 0 ? [[Buffer.from(key), entries]] : undefined
    }
    return new Waiting(ms, attempt, null)
  },
  wait(redis, _replicas, ms) {
    const { offset } = redis.data
    return new Waiting(ms, () => (redis.replicated >= offset ? 1 : undefined), 0)
  },
  info: () => 'aof_enabled:1',
  config: () => ['appendfsync', 'always'],
  // No lone server asks for the claim, and nothing else is said on a channel.
  ...Object.fromEntries(['publish', 'subscribe', 'unsubscribe', 'ping'].map((name) => [name, () => 0])),
}

/** A Redis master with one replica. `after` is the timer of its machine. */
export class RedisModel {
  data = new RedisData()
  /** The offset up to which the replica has the data. */
  replicated = 0
  #after
  #replicationMs
  #isReplicaCut = false
  #isReplicating = false
  #lastEntry = 0
  #blocked = new Set()

  constructor({ after, replicationMs = () => 0 }) {
    this.#after = after
    this.#replicationMs = replicationMs
  }

  /** Calls back with the reply, or with an Error. */
  execute(name, args, answer) {
    let reply
    try {
      reply = COMMANDS[name](this, ...args)
    } catch (error) {
      if (error.name !== 'ReplyError') throw error
      reply = error
    }
    if (reply instanceof Waiting) {
      const blocked = { attempt: reply.attempt, answer }
      this.#blocked.add(blocked)
      this.#after(reply.ms, () => this.#blocked.delete(blocked) && answer(reply.atTimeout))
    } else {
      answer(reply)
    }
    this.#replicate()
    this.#unblock()
  }

  xadd(key, fields) {
    const entry = {
      number: ++this.#lastEntry,
      fields: fields.map((each) => (Buffer.isBuffer(each) ? each : Buffer.from(`${each}`))),
    }
    this.data.splice(key, this.data.get(key)?.length ?? 0, 0, entry)
  }

  cutReplica(isCut) {
    this.#isReplicaCut = isCut
    this.#replicate()
  }

  /** The replica becomes the master, with what it has. */
  failOver() {
    this.data.rollBack()
    this.replicated = this.data.offset
    this.#blocked.clear()
  }

  #replicate() {
    const { offset } = this.data
    if (this.#isReplicaCut || this.#isReplicating || offset === this.replicated) return
    this.#isReplicating = true
    this.#after(this.#replicationMs(), () => {
      this.#isReplicating = false
      if (offset > this.replicated && !this.#isReplicaCut) {
        this.replicated = offset
        this.data.confirm(offset)
      }
      this.#replicate()
      this.#unblock()
    })
  }

  #unblock() {
    for (const blocked of this.#blocked) {
      const reply = blocked.attempt()
      if (reply !== undefined && this.#blocked.delete(blocked)) blocked.answer(reply)
    }
  }
}
