import crypto from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import timers from 'node:timers/promises'

export const EPOCH = Date.parse('2027-03-01T12:00:00Z')

/** What a turn of the event loop costs, so that time passes in a run of them too. */
const TURN_MS = 0.01
/** Node runs all promises and ticks between two immediates, so each of those can take one event. */
const EVENTS_A_ROUND = 500
const realImmediate = setImmediate

/** One program on one machine. Its timers, and all that they set off, stop and die with it. */
export class Process {
  isDead = false
  /** The events that have come during a freeze. */
  held = undefined

  constructor(loop) {
    this.loop = loop
  }

  after(ms, callback) {
    return this.loop.add(this, ms, callback)
  }

  /** Runs `work` in this process, and answers in that of the caller. It never answers if this one dies first. */
  call(work, latency = () => 0) {
    const caller = this.loop.current
    return new Promise((resolve, reject) => {
      const answer = (settle) => (outcome) => caller.after(latency(), () => settle(outcome))
      this.after(latency(), () => work().then(answer(resolve), answer(reject)))
    })
  }

  freeze() {
    this.held ??= []
  }

  thaw() {
    const held = this.held ?? []
    this.held = undefined
    // Ahead of whatever else is due, since they came first.
    for (const event of held) this.loop.putBack(event)
  }
}

/**
 * Virtual time, in which one event runs at a time. Libraries use Node's own timers and random numbers, so `run` puts
 * the loop's in their place. Nothing but the seed then decides what happens.
 */
export class EventLoop {
  now = 0
  outside = new Process(this)
  current = this.outside
  #heap = []
  #count = 0
  #random

  constructor(random) {
    this.#random = random
  }

  add(process, ms, callback) {
    const event = { at: this.now + ms, order: this.#count++, process, callback }
    this.putBack(event)
    return event
  }

  putBack(event) {
    const heap = this.#heap
    let index = heap.length
    for (let parent = (index - 1) >> 1; index > 0 && isBefore(event, heap[parent]); parent = (index - 1) >> 1) {
      heap[index] = heap[parent]
      index = parent
    }
    heap[index] = event
  }

  /** Resolves as `main` does, and rejects if that takes more than `limitMs` of virtual time. */
  async run(main, limitMs) {
    const restore = this.#replaceGlobals()
    try {
      return await new Promise((resolve, reject) => {
        let isOver = false
        const end = (settle) => (outcome) => {
          isOver = true
          settle(outcome)
        }
        const step = () => {
          try {
            if (!isOver) this.#runNext()
          } catch (error) {
            end(reject)(error)
          }
        }
        const round = () => {
          if (isOver) return
          for (let count = 0; count < EVENTS_A_ROUND; count++) realImmediate(step)
          realImmediate(round)
        }
        this.outside.after(0, () => main().then(end(resolve), end(reject)))
        this.outside.after(limitMs, () => end(reject)(new Error(`It has not ended after ${limitMs / 1000} s`)))
        round()
      })
    } finally {
      restore()
    }
  }

  #runNext() {
    for (let event = this.#take(); event; event = this.#take()) {
      const { process, callback } = event
      if (!callback || process.isDead) continue
      if (process.held?.push(event)) continue
      this.now = Math.max(this.now, event.at)
      this.current = process
      return callback()
    }
  }

  #take() {
    const heap = this.#heap
    const [first] = heap
    const last = heap.pop()
    if (first === last) return first
    let index = 0
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++
      if (!isBefore(heap[child], last)) break
      heap[index] = heap[child]
      index = child
    }
    heap[index] = last
    return first
  }

  #replaceGlobals() {
    const random = this.#random
    const timer = (ms, callback, args, repeats) => new Timer(this.current, ms, () => callback(...args), repeats)
    const timeout = (callback, ms, ...args) => timer(Math.max(ms ?? 1, 1), callback, args)
    const immediate = (callback, ...args) => timer(TURN_MS, callback, args)
    const clear = (each) => each?.close?.()
    const hex = (bytes) => random.bytes(bytes).toString('hex')
    const replacements = [
      [globalThis, { setTimeout: timeout, setImmediate: immediate, clearTimeout: clear, clearImmediate: clear }],
      [globalThis, { setInterval: (callback, ms, ...args) => timer(ms, callback, args, true), clearInterval: clear }],
      [timers, { setTimeout: (ms, value) => new Promise((resolve) => timeout(resolve, ms, value)) }],
      [timers, { setImmediate: (value) => new Promise((resolve) => immediate(resolve, value)) }],
      [AbortSignal, { timeout: (ms) => signalAfter(timeout, ms) }],
      [Date, { now: () => EPOCH + Math.floor(this.now) }],
      [performance, { now: () => this.now }],
      [Math, { random: () => random.below(2 ** 32) / 2 ** 32 }],
      [
        crypto,
        { randomBytes: random.bytes, randomInt: random.below, randomUUID: () => [4, 2, 2, 2, 6].map(hex).join('-') },
      ],
    ]
    const originals = replacements.map(([owner, own]) => [
      owner,
      Object.fromEntries(Object.keys(own).map((name) => [name, owner[name]])),
    ])
    const install = (list) => {
      for (const [owner, members] of list) Object.assign(owner, members)
      syncBuiltinESMExports()
    }
    install(replacements)
    return () => install(originals)
  }
}

class Timer {
  #event
  #arm

  constructor(process, ms, callback, repeats) {
    const fire = () => {
      if (repeats) this.#arm()
      callback()
    }
    this.#arm = () => {
      this.#event = process.after(ms, fire)
    }
    this.#arm()
  }

  close() {
    this.#event.callback = undefined
  }

  refresh() {
    this.close()
    this.#arm()
    return this
  }

  ref() {
    return this
  }

  unref() {
    return this
  }
}

function signalAfter(timeout, ms) {
  const controller = new AbortController()
  timeout(() => controller.abort(), ms)
  return controller.signal
}

function isBefore(a, b) {
  return a.at < b.at || (a.at === b.at && a.order < b.order)
}
