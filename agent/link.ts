import { createRequire } from 'node:module'
import type { MqttClient } from 'mqtt'
import { type Cancel, SECOND } from '../common/clock.js'
import { messageOf } from '../common/errors.js'
import { jsonBytes } from '../common/json.js'
import { Signal } from '../common/signal.js'
import type { Login } from './config/credentials.js'
import type { Runtime } from './runtime.js'

// `import` would parse the package a second time to find its exports, which costs 7 MB.
const mqtt: typeof import('mqtt') = createRequire(import.meta.url)('mqtt')

const FIRST_WAIT_MS = 500
const LONGEST_WAIT_MS = 30 * SECOND
const STEADY_AFTER_MS = 10 * SECOND
const GOODBYE_MS = 2 * SECOND
/** The CONNACK codes of MQTT 3.1.1 and 5 for a version that the server does not speak, and for a bad login. */
const WRONG_VERSION = /^(1|132)$/
const LOGIN_REFUSED = /^(2|4|5|133|134|135)$/

export interface Incoming {
  topic: string
  payload: Buffer
  retain: boolean
  /** Where an MQTT 5 requester wants the answer, and what it knows the answer by. */
  properties?: { responseTopic?: string; correlationData?: Buffer } | undefined
}

function codeOf(error: unknown): string {
  return String((error as { code?: unknown } | undefined)?.code)
}

/** A 3.1.1 refusal that cannot be read as MQTT 5 is an error with no code. */
function mayLackVersion(error: unknown): boolean {
  const code = codeOf(error)
  return code === 'undefined' || code === 'ECONNRESET' || WRONG_VERSION.test(code)
}

/** The MQTT connection, made again for ever. Each is a clean session, since the router holds what waits. */
export class Link {
  readonly connected = new Signal()
  readonly dropped = new Signal()
  readonly message = new Signal<[Incoming]>()
  readonly #login: Login
  readonly #runtime: Runtime
  readonly #address: string
  #client: MqttClient | undefined
  #cancel: Cancel | undefined
  #version: 4 | 5 = 5
  #failures = 0
  #lastComplaint = ''
  #isStopped = false

  constructor(login: Login, runtime: Runtime) {
    this.#login = login
    this.#runtime = runtime
    const { protocol, hostname, port } = login
    this.#address = `${protocol}://${hostname.includes(':') ? `[${hostname}]` : hostname}:${port}`
  }

  start(): void {
    const { clock, log } = this.#runtime
    const timing = { reconnectPeriod: 0, keepalive: 30, connectTimeout: 10 * SECOND }
    const client = mqtt.connect({ ...this.#login, ...timing, protocolVersion: this.#version })
    this.#client = client
    let cause: unknown
    let wasConnected = false
    client.on('connect', () => {
      wasConnected = true
      this.#lastComplaint = ''
      // Not at once: two agents with one id would throw each other out twice a second.
      this.#cancel = clock.after(STEADY_AFTER_MS, () => {
        this.#failures = 0
      })
      log(`Connected to ${this.#address} as ${this.#login.clientId}${this.#version === 5 ? '' : ', with MQTT 3.1.1'}`)
      this.connected.emit()
    })
    client.on('message', (topic, payload, { retain, properties }) => {
      if (!this.#isStopped) this.message.emit({ topic, payload, retain, properties })
    })
    client.on('error', (error) => {
      cause ??= error
      client.stream.destroy()
    })
    client.once('close', () => {
      if (this.#isStopped) return
      client.end(true)
      // An older server says that it has no MQTT 5, or just hangs up. Each new try starts with 5, as it may be upgraded.
      const mayBeOlder = !wasConnected && this.#version === 5 && mayLackVersion(cause)
      this.#version = mayBeOlder ? 4 : 5
      if (mayBeOlder) return this.start()
      this.dropped.emit()
      this.#retry(wasConnected ? 'Lost the connection' : `Cannot connect to ${this.#address}: ${this.#explain(cause)}`)
    })
  }

  /** Dropped while offline: the shadow is reported afresh on connecting, and an answer is repeated on a retry. */
  publish(topic: string, body: object, correlationData?: Buffer): void {
    const properties = correlationData && { correlationData }
    if (this.#client?.connected) this.#client.publish(topic, jsonBytes(body), { qos: 1, properties }, () => {})
  }

  /** Calls back once all are granted. */
  subscribe(topics: string[], granted?: () => void): void {
    const client = this.#client
    client?.subscribe(topics, { qos: 1 }, (error) => {
      if (!error) return granted?.()
      if (!client.connected || this.#isStopped) return
      const id = this.#login.clientId
      this.#runtime.log(
        `The server refused ${topics[0]}. Is ${id} registered with the dialect neo, and is this its login?`,
      )
      client.stream.destroy()
    })
  }

  /** Lets the last messages out, unless the server is too slow to take them. */
  async stop(): Promise<void> {
    this.#isStopped = true
    this.#cancel?.()
    const client = this.#client
    if (client?.connected) {
      await new Promise<void>((resolve) => {
        const cancel = this.#runtime.clock.after(GOODBYE_MS, resolve)
        client.once('close', () => {
          cancel()
          resolve()
        })
        client.end()
      })
    }
    client?.end(true).stream.destroy()
  }

  #retry(complaint: string): void {
    this.#cancel?.()
    if (complaint !== this.#lastComplaint) this.#runtime.log(`${complaint}. Trying again until it works`)
    this.#lastComplaint = complaint
    // The chance part keeps a fleet from returning in the same instant.
    const wait = Math.min(FIRST_WAIT_MS * 2 ** this.#failures++, LONGEST_WAIT_MS) * (1 - Math.random() / 4)
    this.#cancel = this.#runtime.clock.after(wait, () => this.start())
  }

  #explain(error: unknown): string {
    const { clientId, hostname } = this.#login
    const code = codeOf(error)
    const wrongPort = 'check that the scheme of --url fits its port, as in mqtts://…:8883 or mqtt://…:1883'
    if (LOGIN_REFUSED.test(code))
      return `the login was refused. Check that the token or certificate is that of ${clientId}`
    if (code === 'ECONNREFUSED') return 'nothing listens there. Check that the server runs, and the port'
    if (/ENOTFOUND|EAI_AGAIN/.test(code)) return `the name ${hostname} was not found`
    if (/ALTNAME/.test(code)) return `its certificate is not for ${hostname}. Add that to its SIGNALBOX_TLS_NAMES`
    if (/CERT_NOT_YET|CERT_HAS_EXPIRED/.test(code))
      return "its certificate is not valid now. Check this machine's clock"
    if (/SELF_SIGNED|UNABLE_TO_|CERT_SIGN/.test(code)) return 'its certificate is not trusted. Give its CA with --ca'
    if (!error || /ECONNRESET|EPROTO|ERR_SSL_WRONG/.test(code)) return `it closed the connection; ${wrongPort}`
    return messageOf(error) || code
  }
}
