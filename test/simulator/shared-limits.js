import { setTimeout as sleep } from 'node:timers/promises'

export const LOW_LIMITS = { commandRate: 1, loginAttempts: 2 }
/** For the nodes to compare their counts, with room for a slow network. */
const COMPARING_MS = 400

/** Once the faults are over, the command rate and failed logins must count for all nodes together again. */
export class SharedLimits {
  counts = {}
  #nodes

  constructor(nodes) {
    this.#nodes = nodes
  }

  loops() {
    return []
  }

  check() {
    return []
  }

  async finish() {
    const [first, second] = this.#nodes
    const device = await first.addDevice('limited')
    const send = async (node) => (await node.request('POST', '/devices/limited/commands/ping', {})).status
    for (const _ of [1, 2]) await first.tryConnect({ as: { ...device, token: 'a guess' } })
    await send(first)
    await sleep(COMPARING_MS)
    const isRateShared = (await send(second)) === 429
    await second.tryConnect({ as: device })
    const areLoginsShared = (await second.ok('GET', '/metrics')).includes('reason="login_slowed"')
    return [
      ...(isRateShared ? [] : ['over the limit: the command rate']),
      ...(areLoginsShared ? [] : ['over the limit: failed logins']),
    ]
  }
}
