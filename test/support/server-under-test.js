import { randomUUID } from 'node:crypto'
import { request as httpRequest } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { TestClient } from './client.js'
import { scratchFolder } from './folders.js'
import { TestLog } from './log.js'

export const ADMIN = { name: 'admin', token: 'test-admin-token' }

/** Talks to a server as its users do. Subclasses run one. */
export class ServerUnderTest {
  log = new TestLog()
  ports = {}
  #clients = []

  constructor(settings) {
    const ports = { mqttPort: 0, mqttsPort: 0, httpPort: 0, httpsPort: 0 }
    const basics = {
      dataDir: settings?.dataDir ?? scratchFolder(),
      host: '127.0.0.1',
      adminToken: ADMIN.token,
      timezone: 'UTC',
      backupSchedule: 'off',
    }
    this.settings = { ...ports, ...basics, ...settings }
  }

  get url() {
    return `http://127.0.0.1:${this.ports.http}`
  }

  /** A string or Buffer is sent as it is, anything else as JSON. `token: null` sends none. */
  request(method, path, body, { token = ADMIN.token, headers = {}, signal } = {}) {
    const bytes = body === undefined || typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body)
    const all = {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(bytes !== undefined && { 'content-type': 'application/json', 'content-length': Buffer.byteLength(bytes) }),
      ...headers,
    }
    return new Promise((resolve, reject) => {
      const read = async (response) => {
        const text = (await buffer(response)).toString()
        const isJson = text && response.headers['content-type']?.includes('json')
        return { status: response.statusCode, headers: response.headers, body: isJson ? JSON.parse(text) : text }
      }
      httpRequest(this.url + path, { method, headers: all, agent: false, signal }, (response) =>
        resolve(read(response)),
      )
        .on('error', reject)
        .end(bytes)
    })
  }

  /** The body of a request that must succeed. */
  async ok(method, path, body, options) {
    const reply = await this.request(method, path, body, options)
    if (reply.status >= 300) throw new Error(`${method} ${path} gave ${reply.status}: ${JSON.stringify(reply.body)}`)
    return reply.body
  }

  addDevice(device) {
    return this.ok('POST', '/devices', typeof device === 'string' ? { id: device } : device)
  }

  addUser(name, role, more) {
    return this.ok('POST', '/users', { name, role, ...more })
  }

  /** A client that has not logged in. */
  open(options) {
    this.#clients.push(TestClient.open(this.ports.mqtt, options))
    return this.#clients.at(-1)
  }

  /** A client whose `connack` tells whether it got in. */
  async tryConnect({ as = ADMIN, ...options } = {}) {
    const client = this.open(options)
    await client.logIn({ clientId: randomUUID(), username: as.id ?? as.name, password: as.token, ...options })
    return client
  }

  async connect(options) {
    const client = await this.tryConnect(options)
    const code = client.connack.returnCode ?? client.connack.reasonCode
    if (code !== 0) throw new Error(`The login was refused with code ${code}`)
    return client
  }

  /** An admin's client that has subscribed. */
  async watch(filters, options = {}) {
    const client = await this.connect(options)
    await client.subscribe(filters, options.qos)
    return client
  }

  /** For a test of what each node of a cluster has for itself: until its end, all clients go to the same one. */
  useOneNode(_t) {
    return this
  }

  dropClients(except = []) {
    for (const client of this.#clients) if (!except.includes(client)) client.socket.destroy()
    this.#clients = [...except]
  }
}

/** A server in the test's own process, on a fake clock. */
export class InProcessServer extends ServerUnderTest {
  #running

  constructor(settings, clock) {
    super(settings)
    this.clock = clock
  }

  async start() {
    const { startServer } = await import('../../dist/server/server.js')
    await import('./stored-pages.js')
    this.#running = await startServer(this.settings, { clock: this.clock, log: this.log })
    this.ports = this.#running.ports
    this.caPem = this.#running.caPem
    return this
  }

  /** Its `sync` waits for queued and retained messages too. */
  open(options) {
    const client = super.open(options)
    const roundTrip = client.sync.bind(client)
    client.sync = async () => {
      const { storedPagesSent } = await import('./stored-pages.js')
      do await roundTrip()
      while (await storedPagesSent())
    }
    return client
  }

  async stop() {
    await this.#running?.stop()
    this.dropClients()
  }

  /** `downFor` milliseconds pass while it is stopped. */
  async restart({ downFor = 0, settings } = {}) {
    await this.stop()
    await this.clock.advance(downFor)
    Object.assign(this.settings, settings)
    await this.start()
    await this.clock.advance(0)
  }
}
