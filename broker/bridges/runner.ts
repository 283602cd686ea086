import { SECOND } from '../../common/clock.js'
import { printable, quote, shorten } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import type { Bridge, BridgeStatus } from './bridge.js'
import { causeOf } from './dial.js'
import { CountedEchoes, type Echoes, taggedEchoes } from './echoes.js'
import { echoesOf, type LinkState, type LocalParts, LocalSession, stateKey } from './local.js'
import { Relay } from './relay.js'
import { describeCode, Remote } from './remote.js'
import { TopicMap } from './topic-map.js'

const FIRST_PAUSE_MS = 200
const LONGEST_PAUSE_MS = 15 * SECOND
/** A connection that ends sooner does not reset the back-off. */
const STABLE_MS = 5 * SECOND

export interface RunnerParts extends LocalParts {
  /** The port that this node's client of that id came from, or else what tells one on another node from the next. */
  originOf(clientId: string): number | string | undefined
}

/** Keeps one bridge connected, until it is stopped. */
export class Runner {
  readonly bridge: Bridge
  readonly #parts: RunnerParts
  readonly #local: LocalSession
  readonly #outward: TopicMap
  readonly #inward: TopicMap
  readonly #onStatus: (status: BridgeStatus) => void
  readonly #running: Promise<void>
  #status: BridgeStatus = { status: 'connecting', lastError: null }
  #remote: Remote | undefined
  #relay: Relay | undefined
  #pauseMs = FIRST_PAUSE_MS
  #endPause = (): void => {}
  /** Some brokers end the connection over the test for echoes. */
  #hasFailedProbe = false
  #isStopped = false

  constructor(parts: RunnerParts, bridge: Bridge, onStatus: (status: BridgeStatus) => void) {
    this.bridge = bridge
    this.#parts = parts
    this.#local = new LocalSession(parts, bridge)
    this.#outward = new TopicMap(bridge.topics, 'out')
    this.#inward = new TopicMap(bridge.topics, 'in')
    this.#onStatus = onStatus
    onStatus(this.#status)
    this.#running = this.#run()
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    this.#endPause()
    await this.#relay?.drain()
    this.#remote?.line.fail(new Error('The bridge was stopped'))
    await this.#running
  }

  async #run(): Promise<void> {
    const { clock, log } = this.#parts.runtime
    while (!this.#isStopped) {
      const error = await this.#connectOnce().catch((failure: unknown) => failure)
      this.#remote?.close()
      if (this.#isStopped) return
      const cause = this.#harmless(causeOf(error, this.bridge))
      if (cause !== this.#status.lastError)
        log.warn({ bridge: this.bridge.name }, `A bridge is not connected. ${cause}`)
      this.#report('connecting', cause)
      await new Promise<void>((resolve) => {
        const cancel = clock.after(this.#pauseMs * (0.75 + Math.random() / 4), resolve)
        this.#endPause = () => resolve(cancel())
      })
      this.#pauseMs = Math.min(this.#pauseMs * 2, LONGEST_PAUSE_MS)
    }
  }

  /** Resolves with the cause of the connection's end, or rejects with the reason that none was made. */
  async #connectOnce(): Promise<Error> {
    const { runtime, sessions, originOf } = this.#parts
    const { store, clock, log, limits } = runtime
    const { name, uid, url, clientId, protocolVersion } = this.bridge
    if (store.outage) throw store.outage
    const earlier = originOf(clientId)
    const remote = await this.#logIn()
    await runtime.nodes.appliedHere()
    const origin = originOf(clientId)
    const isOwn = typeof origin === 'number' ? origin === remote.localPort : origin !== undefined && origin !== earlier
    if (isOwn) throw new Error("The bridge's url leads back to this server")

    const stored = (await store.getJson<LinkState>(stateKey(uid)))?.value
    const identity = JSON.stringify([url, clientId, protocolVersion])
    const known = stored?.remote === identity && remote.isResumed !== false ? stored : undefined
    const echoes = await this.#echoesOf(remote, known !== undefined)
    const { inward, refusal } = await this.#subscribe(remote, known)
    const outward = [...this.#outward.filters]
    // At QoS 0 nothing has waited, so the retained messages make up for what was missed.
    const owed = outward.filter(([filter, qos]) => qos === 0 || !known?.outward.includes(filter))
    await this.#local.queueRetained(owed)

    const local = this.#local.open(remote.limits.inFlight)
    try {
      await local.ready
      const { session } = this.#local
      const relay = new Relay({
        local: local.line,
        remote,
        outward: this.#outward,
        inward: this.#inward,
        echoes,
        maxPacketBytes: limits.maxPacketBytes,
        unreleasedIds: session ? await sessions.unreleasedIds(session) : [],
        isFresh: !known,
        onDrop: (cause) => this.#dropped(cause),
      })
      const state = { remote: identity, inward, outward: outward.map(([filter]) => filter) }
      await store.commit(new Change().putJson(stateKey(uid), state satisfies LinkState))
      if (this.#isStopped) return new Error('The bridge was stopped')
      this.#relay = relay
      relay.start()
      log.info({ bridge: name }, 'A bridge is connected')
      if (refusal) log.warn({ bridge: name }, refusal)
      this.#report('connected', refusal ?? null)
      const connectedAt = clock.now()
      const cause = await Promise.race([remote.line.ended, local.line.ended])
      if (clock.now() - connectedAt >= STABLE_MS) this.#pauseMs = FIRST_PAUSE_MS
      return cause
    } finally {
      this.#relay = undefined
      remote.close()
      await local.close()
    }
  }

  async #logIn(isBridgeMode = this.bridge.protocolVersion < 5): Promise<Remote> {
    const remote = new Remote(this.bridge, isBridgeMode)
    this.#remote = remote
    try {
      await remote.logIn()
      return remote
    } catch (error) {
      if (!remote.mayDislikeBridgeMode || this.#isStopped) throw error
      remote.close()
      return this.#logIn(false)
    }
  }

  async #echoesOf(remote: Remote, isResumed: boolean): Promise<Echoes> {
    const { uid, protocolVersion } = this.bridge
    const couldEcho = this.#outward.feeds(this.#inward)
    const hasAskedForNone = remote.isBridgeMode || protocolVersion === 5
    let echoes: boolean | undefined = couldEcho
    if (couldEcho && hasAskedForNone && !this.#hasFailedProbe) {
      this.#hasFailedProbe = true
      echoes = await remote.echoes()
    }
    this.#hasFailedProbe = false
    // When in doubt, a tag does no harm. Counting could take another client's equal message for an echo.
    if (protocolVersion === 5) return taggedEchoes(uid, echoes ?? true)
    return new CountedEchoes(this.#parts.runtime, echoesOf(uid), echoes ?? false).load(isResumed)
  }

  /** A subscription brings its retained messages again, so one that the other broker has kept is not repeated. */
  async #subscribe(
    remote: Remote,
    known: LinkState | undefined,
  ): Promise<{ inward: LinkState['inward']; refusal: string | undefined }> {
    const wanted = this.#inward.filters
    const held = new Map(known?.inward)
    const inward: LinkState['inward'] = []
    let refusal: string | undefined
    for (const filter of held.keys()) if (!wanted.has(filter)) await remote.unsubscribe(filter)
    for (const [filter, qos] of wanted) {
      const isKept = remote.isResumed && qos > 0 && held.get(filter) === qos
      const code = isKept ? undefined : await remote.subscribe(filter, qos)
      if (code === undefined) inward.push([filter, qos])
      else refusal = `The other broker refused the subscription to ${quote(filter)}: ${describeCode(code)}`
    }
    return { inward, refusal }
  }

  #dropped(cause: string): void {
    this.#parts.runtime.drops.record('bridge_dropped', { bridge: this.bridge.name }, cause)
    this.#report('connected', cause)
  }

  /** The other side's words may be in it, and those may repeat the login. */
  #harmless(cause: string): string {
    const { password } = this.bridge
    const told = password ? cause.replace(/".*"/s, (words) => words.replaceAll(password, '…')) : cause
    return printable(shorten(told, 500))
  }

  #report(status: BridgeStatus['status'], lastError: string | null): void {
    if (status === this.#status.status && lastError === this.#status.lastError) return
    this.#status = { status, lastError }
    this.#onStatus(this.#status)
  }
}
