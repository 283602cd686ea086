import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { freePort } from '../../support/ports.js'

/** Each node, Redis and Sentinel logs in with a name of its own, by which a proxy knows who is calling. */
const CALLER = /\r\nauth\r\n\$\d+\r\n([\w-]+)\r\n/i

/**
 * The ways to each Redis, through a proxy in front of it. A cut has one of four manners. `hold` keeps all bytes back
 * and delivers them late, as TCP does. `late` does that to the answers alone, and `mute` loses them.
 * `reset` closes the connections.
 */
export class Network {
  #pairs = new Set()
  #mannerFor = () => undefined
  #planned

  /** Resolves with the port at which the others reach `name`, and the function that says where it really listens. */
  async addProxy(t, name) {
    const port = await freePort()
    let target
    const proxy = createServer({ noDelay: true }, (near) => (target ? this.#join(near, name, target) : near.destroy()))
    await once(proxy.listen(port, '127.0.0.1'), 'listening')
    t.teardown(() => {
      proxy.close()
      for (const pair of this.#pairs) pair.reset()
    })
    return { port, pointAt: (realPort) => (target = realPort) }
  }

  cut(manner, isCut) {
    this.#mannerFor = (from, to) => (isCut(from, to) ? manner : undefined)
    for (const pair of this.#pairs) pair.review()
  }

  /**
   * Cuts a caller off as it sends this text, and resolves then. Any sooner, an unanswered write of its own could keep the
   * text from going.
   */
  cutAt(text, manner, caller) {
    return new Promise((onCut) => {
      this.#planned = { text, manner, caller, onCut }
    })
  }

  heal() {
    this.#planned = undefined
    this.cut(undefined, () => false)
  }

  #join(near, name, port) {
    const far = connect({ port, host: '127.0.0.1', noDelay: true })
    const held = []
    let caller
    let manner
    const pair = {
      reset: () => {
        this.#pairs.delete(pair)
        near.destroy()
        far.destroy()
      },
      review: () => {
        const wasMute = manner === 'mute'
        manner = caller && this.#mannerFor(caller, name)
        if (manner === 'reset' || (wasMute && !manner)) pair.reset()
        else if (!manner) for (const step of held.splice(0)) step()
      },
    }
    const pass = (step) => (manner === 'hold' ? held.push(step) : step())
    const passBack = (step) => (manner === 'late' ? held.push(step) : pass(step))
    this.#pairs.add(pair)
    near.on('data', (chunk) => {
      if (!caller) {
        caller = CALLER.exec(chunk.toString('latin1'))?.[1]
        pair.review()
      }
      const planned = this.#planned
      if (planned && planned.caller === caller && chunk.includes(planned.text)) {
        this.#planned = undefined
        this.cut(planned.manner, (from) => from === caller)
        planned.onCut()
      }
      pass(() => far.write(chunk))
    })
    far.on('data', (chunk) => manner === 'mute' || passBack(() => near.write(chunk)))
    near.on('error', () => {}).on('close', () => pass(() => far.end()))
    far.on('error', () => {}).on('close', () => passBack(() => near.end(pair.reset)))
  }
}
