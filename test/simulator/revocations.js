import { setTimeout as sleep } from 'node:timers/promises'

const HOLDERS = 5
const LISTENERS = { subscribe: ['revoked/#'], publish: ['revoked/#'] }

/**
 * Takes someone's rights away. From the moment that is answered with success, no node may honour them: not at a login,
 * not in a request, and not on a connection that is open already.
 */
export class Revocations {
  counts = { revocations: 0 }
  #nodes
  #random
  #faults = []
  #holders = []

  constructor(nodes, random) {
    this.#nodes = nodes
    this.#random = random
  }

  /** Made beforehand, since making one would wait for a fault to end just as revoking it does. */
  async begin(server) {
    for (let count = 1; count <= HOLDERS; count++) {
      const name = `revoked-${count}`
      const holder = await this.#random.pick([deletedUser, newToken, narrowedRole])(server, name)
      const open = await Promise.all(
        this.#nodes.map((node) => node.watch(`revoked/${name}/${node.name}`, { as: holder.as })),
      )
      this.#holders.push({ ...holder, name, open })
    }
  }

  loops(server) {
    const loop = async () => {
      await sleep(this.#random.below(4000))
      const holder = this.#holders.pop()
      if (holder) await this.#revoke(server, holder)
    }
    return [loop, loop, loop]
  }

  check() {
    return this.#faults.splice(0)
  }

  finish() {
    return this.check()
  }

  async #revoke(server, { name, as, open, revoke }) {
    await revoke(server)
    this.counts.revocations++
    const tryOn = async (node, index) => {
      const fault = (way) => this.#faults.push(`honoured: the revoked rights of ${name}, ${way} on ${node.name}`)
      const watching = this.#mayPublish(open[index], name).then((may) => may && fault('by its open connection'))
      const asking = within(3000, node.request('GET', '/schedules', undefined, as))
      // A command goes by the node's lease alone. Only with rights does one learn that there is no such device.
      const sending = within(3000, node.request('POST', '/devices/nobody/commands/config', {}, as))
      const client = await within(3000, node.watch(`revoked/${name}/${node.name}`, { as }))
      if (await this.#mayPublish(client, name)) fault('at a login')
      if (as.role === 'operator' && (await asking)?.status === 200) fault('in a request')
      if (as.role === 'operator' && (await sending)?.status === 404) fault('in a command')
      await watching
    }
    await Promise.all(this.#nodes.map(tryOn))
  }

  async #mayPublish(client, name) {
    if (!client || client.isClosed) return false
    // MQTT 3.1.1 acknowledges a refused message too, but its echo shows that one was taken.
    client.fire(`revoked/${name}/${client.node.name}`, '')
    const echo = await within(1000, client.take())
    client.socket.destroy()
    return echo !== undefined
  }
}

function within(ms, work) {
  return Promise.race([work.catch(() => undefined), sleep(ms)])
}

async function deletedUser(server, name) {
  return { as: await server.addUser(name, 'operator'), revoke: (via) => via.ok('DELETE', `/users/${name}`) }
}

async function newToken(server, id) {
  return {
    as: await server.addDevice({ id, topics: LISTENERS }),
    revoke: (via) => via.ok('POST', `/devices/${id}/token`),
  }
}

async function narrowedRole(server, name) {
  const permit = (via, mqtt) => via.ok('PATCH', `/workspace/roles/${name}/permissions`, { mqtt })
  await permit(server, LISTENERS)
  return { as: await server.addUser(name, name), revoke: (via) => permit(via, { ...LISTENERS, publish: [] }) }
}
