import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Peer, Request } from '../../broker/port.js'
import { isObject, jsonBytes } from '../../common/json.js'
import { Change } from '../../persistence/change.js'
import type { Activity } from '../../router/devices/activity.js'
import type { DeviceMessages } from '../../router/devices/device-messages.js'
import { unreadable } from '../../router/dialects/dialect.js'
import type { Presence } from '../../router/presence/presence.js'
import type { Runtime } from '../../runtime/runtime.js'
import { neo, neoObject } from './dialect.js'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  presence: Presence
  activity: Activity
  messages: DeviceMessages
}

/** What neo has beside commands: the discovery of operations, and the heartbeat. */
export class NeoServices {
  readonly #parts: Parts
  readonly #asked = new WeakSet<Peer>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { broker, messages, activity } = this.#parts
    messages.on(neo, 'dt/neo/operations/+/res/#', async (device, body) => {
      const { availableOperations } = neoObject(body)
      if (!Array.isArray(availableOperations)) throw unreadable('It has no list of "availableOperations"')
      activity.operations.set(device.name, availableOperations.filter(isObject))
      await activity.operations.saved()
    })
    broker.listening.listen((peer) => this.#discover(peer))
    broker.intercept('dt/neo/heartbeat/req', (request) => this.#answerHeartbeat(request))
  }

  #discover(peer: Peer): void {
    const { runtime, broker, principals, activity } = this.#parts
    const id = peer.info.principal.name
    if (principals.device(id)?.dialect !== neo.name || activity.operations.get(id)?.length || this.#asked.has(peer))
      return
    const topic = `dt/neo/operations/${id}/req`
    const ask = (): void => {
      if (this.#asked.has(peer) || activity.operations.get(id)?.length) return
      this.#asked.add(peer)
      const change = new Change()
      // At QoS 0 the question does not pile up in a session; the next connection is asked again.
      broker.stage(change, { topic, payload: jsonBytes({ responseTopic: `dt/neo/operations/${id}/res` }), qos: 0 })
      runtime.store.commitInBackground(change)
    }
    const subscription = peer.listensTo(topic)
    if (subscription === 'subscribed') ask()
    else if (subscription) runtime.clock.after(neo.resumeDelayMs ?? 0, ask)
  }

  /** neo devices answer for themselves. */
  #answerHeartbeat(request: Request): Promise<void> {
    const { runtime, broker, principals, presence } = this.#parts
    const change = new Change()
    request.settleWith(change)
    for (const clientId of presence.onlineIds()) {
      if (principals.device(clientId)?.dialect === neo.name) continue
      broker.stage(change, {
        topic: 'dt/neo/heartbeat/res',
        payload: jsonBytes({ clientId }),
        qos: 1,
        isQuiet: request.isQuiet,
      })
    }
    return runtime.store.commit(change)
  }
}
