import type { BrokerPort, Peer } from '../../broker/port.js'
import { isObject, type JsonObject } from '../../common/json.js'
import { Change } from '../../persistence/change.js'
import { isBridge, isBroad } from '../../router/described/carriers.js'
import { messageOf } from '../../router/described/courier.js'
import { textOf } from '../../router/dialects/dialect.js'
import type { Announcement, Announcer, Found } from '../../router/discovery/found.js'
import { readLoosely } from '../../router/requests.js'
import type { Runtime } from '../../runtime/runtime.js'
import { addressIn, behindAnyPrefix } from '../announcements.js'
import { controlsIn, fieldsIn, readingsOf, sourceOf } from './components.js'
import { INFO, question, STATUS } from './firmware.js'

const ENDINGS = ['/online', '/announce', `${sourceOf('')}/rpc`]
/** The prefix is the device's id until someone changes it. The first generation's are under `shellies/`. */
const FACTORY_PREFIX = /^shelly[a-z0-9]*-[0-9a-f]+$/i
const MOST_UNASKED = 100

/** A Shelly announces nothing by itself. It says that it is online, and is then asked what it is. */
export class ShellyAnnouncer implements Announcer {
  readonly dialect = 'shelly'
  readonly filters = ENDINGS.flatMap((ending) => behindAnyPrefix(ending.slice(1)))
  readonly #runtime: Runtime
  readonly #broker: BrokerPort
  /** The prefixes that a connection has called online before it subscribed to their requests. */
  readonly #unasked = new WeakMap<Peer, Set<string>>()

  constructor({ runtime, broker }: { runtime: Runtime; broker: BrokerPort }) {
    this.#runtime = runtime
    this.#broker = broker
    broker.listening.listen((peer) => {
      const prefixes = this.#unasked.get(peer)
      for (const prefix of prefixes ?? []) if (this.#ask(prefix)) prefixes?.delete(prefix)
    })
  }

  read({ topic, payload, peer }: Parameters<Announcer['read']>[0]): Announcement | undefined {
    const ending = ENDINGS.find((each) => topic.endsWith(each)) as string
    const prefix = topic.slice(0, -ending.length)
    const add = (found: Omit<Found, 'key'>): Announcement => ({
      ...{ source: prefix, isAddition: true },
      found: [{ key: prefix, topic: prefix, idHint: prefix.split('/').at(-1), ...found }],
    })
    if (ending === '/online' && payload.length === 0) return { source: prefix, found: [] }
    const body = readLoosely(payload, this.#runtime)
    if (ending === '/online') {
      const unasked = peer && (this.#unasked.get(peer) ?? new Set<string>())
      if (body === true && !this.#ask(prefix) && unasked && unasked.size < MOST_UNASKED)
        this.#unasked.set(peer, unasked.add(prefix))
      return typeof body === 'boolean' && FACTORY_PREFIX.test(prefix)
        ? add({ part: 'online', description: {} })
        : undefined
    }
    if (!isObject(body)) return undefined
    const result = ending === '/announce' ? body : body.result
    if (!isObject(result) || prefix === 'shellies') return undefined
    if (ending === '/announce' || body.id === INFO) return Number(result.gen) >= 2 ? add(infoIn(result)) : undefined
    if (body.id !== STATUS) return undefined
    const description = {
      controls: controlsIn(result, prefix),
      readings: readingsOf(fieldsIn(result)),
      isComplete: true,
    }
    return add({ part: STATUS, description })
  }

  /** Returns whether anyone here could be a Shelly with this prefix. */
  #ask(prefix: string): boolean {
    const listeners = this.#broker.listenersOf(`${prefix}/rpc`)
    if (!listeners.some(({ peer, filter }) => isBridge(peer) || !isBroad(filter))) return false
    const change = new Change()
    for (const each of [question(prefix, INFO, 'Shelly.GetDeviceInfo'), question(prefix, STATUS, 'Shelly.GetStatus')])
      this.#broker.stage(change, { ...messageOf(each), isQuiet: true })
    this.#runtime.store.commit(change).catch(() => {})
    return true
  }
}

function infoIn({ name, model, app, mac }: JsonObject): Omit<Found, 'key'> {
  return {
    part: INFO,
    name: textOf(name),
    model: textOf(model) ?? textOf(app),
    addresses: addressIn(mac),
    description: {},
  }
}
