import { scratchFolder } from './folders.js'
import { startRedis } from './redis.js'
import { InProcessServer } from './server-under-test.js'

const NODES = 2

/** Several nodes in the place of one server. Each connection, and each request, goes to the next of them. */
export class ClusterServer extends InProcessServer {
  #nodes = []
  #turns = {}
  #isSpreading = true

  /** On the Redis that `settings` name, or else on one of its own. */
  static async create(t, settings, clock) {
    const redisUrl = settings?.redisUrl ?? (await startRedis(t, { args: ['--appendonly', 'no'] })).url
    return new ClusterServer({ ...settings, redisUrl, cluster: true }, clock)
  }

  async start() {
    for (let index = 0; index < NODES; index++) {
      const dataDir = index === 0 ? this.settings.dataDir : scratchFolder()
      const node = Object.assign(new InProcessServer({ ...this.settings, dataDir }, this.clock), { log: this.log })
      this.#nodes.push(await node.start())
    }
    this.caPem = this.#nodes[0].caPem
    this.ports = {}
    for (const name of Object.keys(this.#nodes[0].ports))
      Object.defineProperty(this.ports, name, { get: () => this.#next(name)?.ports[name], enumerable: true })
    this.clock.catchUp = () => this.#inStep()
    return this
  }

  async stop() {
    // All at once, or the last would take over the others' work as a lone server's successor never does.
    await Promise.all(this.#nodes.splice(0).map((node) => node.stop()))
    this.dropClients()
  }

  useOneNode(t) {
    this.#isSpreading = false
    t.teardown(() => (this.#isSpreading = true))
    return this
  }

  /** Each node counts for itself, so counters are added up. All must be well for the cluster to be. */
  async request(method, path, ...more) {
    if (!['/metrics', '/health'].includes(path) || !this.#isSpreading) return super.request(method, path, ...more)
    if (path === '/metrics') await this.#inStep()
    const replies = await Promise.all(this.#nodes.map((node) => node.request(method, path, ...more)))
    if (path === '/health') return replies.find(({ status }) => status !== 200) ?? replies[0]
    if (replies[0].status !== 200) return replies[0]
    const values = new Map()
    for (const line of replies.flatMap(({ body }) => body.split('\n'))) {
      const [, name = line, value = ''] = /^([^#].*) (\S+)$/.exec(line) ?? []
      values.set(name, /^\w+_total\b/.test(name) ? (values.get(name) ?? 0) + Number(value) : value)
    }
    return { ...replies[0], body: Array.from(values, (each) => each.join(' ').trim()).join('\n') }
  }

  open(options) {
    const client = super.open(options)
    const sync = client.sync.bind(client)
    client.sync = () => sync().then(() => this.#inStep().then(sync))
    return client
  }

  #next(port) {
    // The last one's plugins are those that a test has heard from last.
    if (!this.#isSpreading) return this.#nodes.at(-1)
    this.#turns[port] = (this.#turns[port] ?? 0) + 1
    return this.#nodes[this.#turns[port] % NODES]
  }

  /** What one process does at once takes a way through Redis here. A list of the nodes waits until each has had its share. */
  async #inStep() {
    for (const node of [...this.#nodes, ...this.#nodes.slice(0, -1)])
      await node.request('GET', '/nodes').catch(() => {})
  }
}
