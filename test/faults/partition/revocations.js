const BAD_LOGIN = 4

/** Gives devices a new token or deletes them. Once that is acknowledged, the old token must never work again. */
export class Revocations {
  counts = { revocations: 0 }
  #revoked = []
  #checked = 0
  #serial = 0

  loops(server) {
    const loop = async () => {
      for (;;) {
        const device = await server.addDevice(`revoked-${++this.#serial}`)
        if (this.#serial % 2) await server.ok('DELETE', `/devices/${device.id}`)
        else await server.ok('POST', `/devices/${device.id}/token`)
        this.counts.revocations = this.#revoked.push(device)
      }
    }
    return [loop]
  }

  finish(server) {
    this.#checked = 0
    return this.check(server)
  }

  async check(server) {
    const faults = []
    for (const { id, token } of this.#revoked.slice(this.#checked)) {
      const client = server.open()
      const login = client.logIn({ clientId: id, username: id, password: token })
      await login.catch(() => {})
      if (client.connack?.returnCode !== BAD_LOGIN) faults.push(`lost: revocation of ${id}`)
      await client.drop()
    }
    this.#checked = this.#revoked.length
    return faults
  }
}
