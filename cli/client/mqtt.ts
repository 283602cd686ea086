import { randomBytes } from 'node:crypto'
import type { MqttClient } from 'mqtt'
import { messageOf, SetupError } from '../../common/errors.js'
import { type ClientOptions, connect } from './connect.js'

export interface Link {
  client: MqttClient
  user: string
}

/** Runs `use` on an MQTT 5 connection. It is over WebSocket, so it needs no more than the address and token of the API. */
export async function withMqtt(options: ClientOptions, use: (link: Link) => Promise<void>): Promise<void> {
  const api = connect(options)
  const { url, token, ca } = api.endpoint
  const [{ name: user }, { default: mqtt }] = await Promise.all([
    api.call<{ name: string }>('GET', '/me'),
    import('mqtt'),
  ])
  const client = mqtt.connect(`${url.replace(/^http/, 'ws')}/mqtt`, {
    ...{ username: user, password: token, ca },
    clientId: `signalbox-cli-${randomBytes(6).toString('hex')}`,
    protocolVersion: 5,
    reconnectPeriod: 0,
  })
  const lost = new Promise<never>((_, reject) => {
    const fail = (cause: string): void => reject(new SetupError(`The MQTT connection to ${url} has ended: ${cause}`))
    client.on('error', (error) => fail(messageOf(error)))
    client.on('disconnect', ({ properties }) => fail(properties?.reasonString ?? 'the server closed it'))
    client.on('close', () => fail('it was lost. A proxy in between must pass WebSocket on'))
  })
  const connected = new Promise((resolve) => client.once('connect', resolve))
  try {
    await Promise.race([connected.then(() => use({ client, user })), lost])
    await client.endAsync()
  } finally {
    client.end(true)
  }
}
