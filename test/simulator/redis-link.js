import { EventEmitter, once } from 'node:events'
import { COMMAND_TIMEOUT_MS, RECONNECT_MS } from '../../dist/persistence/redis/connection.js'
import { COMMANDS } from './redis-model.js'
import { Wire } from './wire.js'

/** The network between one node and Redis. */
export class RedisLink {
  /** Called with each command's name and arguments as it leaves the node. */
  onCommand = () => {}
  /** The faults in force. One with a `client` is for that connection alone. */
  #faults = new Set()
  #sockets = new Set()
  #clients = []

  constructor({ redis, redisProcess, process, random, latency }) {
    Object.assign(this, { redis, redisProcess, process, random })
    this.latency = () => latency() + (this.#has('delay') ? random.below(400) : 0)
  }

  /** In place of `connectRedis`. */
  connect = async () => {
    const client = new RedisClient(this)
    this.#clients.push(client)
    await once(client, 'ready')
    return client
  }

  /** `manner` is `delay`, `hold`, `mute` (only answers are held) or `reset`. Returns the function that mends it. */
  impair(manner, { isWhole = true } = {}) {
    const fault = { manner, client: isWhole ? undefined : this.random.pick(this.#clients) }
    this.#faults.add(fault)
    for (const socket of this.#sockets) if (this.#has('reset', socket.client)) socket.destroy()
    return () => {
      this.#faults.delete(fault)
      for (const socket of this.#sockets) socket.flush()
    }
  }

  /** A new socket, unless Redis is out of reach. */
  dial(client) {
    if (['reset', 'hold', 'mute'].some((manner) => this.#has(manner, client))) return undefined
    const socket = new Socket(this, client, (manner) => this.#has(manner, client))
    this.#sockets.add(socket)
    return socket
  }

  /** Requests that were held up can reach Redis long after the node has given their socket up, but not a new master. */
  dropHeldRequests() {
    for (const socket of this.#sockets) socket.isLost = true
  }

  #has(manner, client) {
    for (const fault of this.#faults) if (fault.manner === manner && (fault.client ?? client) === client) return true
    return false
  }
}

class Socket {
  destroyed = false
  isLost = false
  #link
  #requests
  #answers
  /** Redis takes one connection's commands one at a time, so they wait behind one that blocks. */
  #line = []
  #unanswered = new Set()

  constructor(link, client, suffers) {
    this.client = client
    this.#link = link
    this.#requests = new Wire(link.redisProcess, link.latency, () => suffers('hold'))
    this.#answers = new Wire(link.process, link.latency, () => suffers('hold') || suffers('mute'))
  }

  ask(name, args, timeoutMs) {
    return new Promise((resolve, reject) => {
      const settle = (reply) => {
        clearTimeout(timer)
        if (this.#unanswered.delete(settle)) (reply instanceof Error ? reject : resolve)(reply)
      }
      const timer = setTimeout(() => settle(new Error('Command timed out')), timeoutMs)
      this.#unanswered.add(settle)
      this.#requests.send(() => this.#line.push({ name, args, settle }) === 1 && this.#executeNext())
    })
  }

  flush() {
    this.#requests.flush()
    this.#answers.flush()
  }

  destroy() {
    if (this.destroyed) return
    this.destroyed = true
    if (this.#link.random.below(2) === 0) this.#requests.discard()
    this.#link.process.after(0, () => {
      for (const settle of this.#unanswered) settle(new Error('Connection is closed'))
      this.client.closed()
    })
  }

  #executeNext() {
    if (this.isLost) return
    const [{ name, args, settle }] = this.#line
    this.#link.redis.execute(name, args, (reply) => {
      this.#answers.send(() => this.destroyed || settle(reply))
      this.#line.shift()
      if (this.#line.length > 0) this.#link.redisProcess.after(0, () => this.#executeNext())
    })
  }
}

/** As much of an ioredis client as Signalbox uses, with the options that `connectRedis` gives it. */
class RedisClient extends EventEmitter {
  status = 'connecting'
  options = { commandTimeout: COMMAND_TIMEOUT_MS }
  stream
  #link

  constructor(link) {
    super()
    this.#link = link
    for (const name of Object.keys(COMMANDS)) this[name] = (...args) => this.#ask(name, args)
    this.#dialAfter(link.latency())
  }

  defineCommand() {}

  disconnect() {
    this.status = 'end'
    this.stream?.destroy()
  }

  closed() {
    this.emit('close')
    if (this.status === 'end') return
    this.status = 'reconnecting'
    this.emit('reconnecting')
    this.#dialAfter(RECONNECT_MS)
  }

  #ask(name, args) {
    if (this.status !== 'ready') return Promise.reject(new Error("Stream isn't writeable"))
    this.#link.onCommand(name, args)
    return this.stream.ask(name, args, this.options.commandTimeout)
  }

  #dialAfter(ms) {
    this.#link.process.after(ms, () => {
      if (this.status === 'end') return
      const socket = this.#link.dial(this)
      if (!socket) return this.closed()
      this.stream = socket
      this.status = 'ready'
      this.emit('ready')
    })
  }
}
