import { randomBytes } from 'node:crypto'
import type { IClientOptions, IPublishPacket, MqttClient } from 'mqtt'
import type { RetainedImport } from '../../api/routes/import.js'
import { messageOf, SetupError } from '../../common/errors.js'
import { userPropertyList } from '../../common/message-properties.js'

/** Well within what Mosquitto queues for one client by default. */
const BATCH = 100
const QUIET_ROUND_TRIPS = 3

function optionsOf(typed: string): IClientOptions {
  const text = typed.includes('://') ? typed : `mqtt://${typed}`
  try {
    const { protocol, hostname, port, pathname, username, password } = new URL(text)
    const scheme = protocol.slice(0, -1)
    if (scheme !== 'mqtt' && scheme !== 'mqtts' && scheme !== 'ws' && scheme !== 'wss') throw new Error(scheme)
    return {
      protocol: scheme,
      host: hostname.replace(/^\[|\]$/g, ''),
      port: Number(port) || { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 }[scheme],
      ...(scheme.startsWith('ws') && { path: pathname }),
      ...(username && { username: decodeURIComponent(username), password: decodeURIComponent(password) }),
    }
  } catch {
    const hint = 'In the name and password, write # / ? % as %23 %2F %3F %25'
    throw new SetupError(`--retained-from must be like mqtt://name:password@host:1883. ${hint}`)
  }
}

async function open(options: IClientOptions): Promise<MqttClient> {
  const { connectAsync } = await import('mqtt')
  const shared = { ...options, clientId: `signalbox-${randomBytes(4).toString('hex')}`, reconnectPeriod: 0 }
  // Only MQTT 5 tells when a message expires. An older broker refuses it with code 1.
  return connectAsync('', { ...shared, protocolVersion: 5 }, false).catch((error) =>
    error.code === 1 || error.code === 0x84 ? connectAsync('', shared, false) : Promise.reject(error),
  )
}

async function collect(client: MqttClient): Promise<IPublishPacket[]> {
  const found = new Map<string, IPublishPacket>()
  let count = 0
  client.on('message', (topic, _payload, packet) => {
    if (!packet.retain) return
    found.set(topic, packet)
    count++
  })
  // MQTT does not mark the last retained message, but a broker answers in order.
  const fetch = async (filters: string[], qos: 0 | 2): Promise<void> => {
    const expected = qos === 0 ? Number.POSITIVE_INFINITY : count + filters.length
    await client.subscribeAsync(filters, { qos })
    for (let quiet = 0; quiet < QUIET_ROUND_TRIPS && count < expected; ) {
      const before = count
      await client.unsubscribeAsync('signalbox/round-trip')
      quiet = count === before ? quiet + 1 : 0
    }
    await client.unsubscribeAsync(filters)
  }
  // At a higher QoS Mosquitto drops what its queue cannot hold. So the topics come first, and then each one's QoS.
  await fetch(['#'], 0)
  const topics = [...found.keys()]
  for (let start = 0; start < topics.length; start += BATCH) await fetch(topics.slice(start, start + BATCH), 2)
  return [...found.values()]
}

function importOf({ topic, payload, qos, properties }: IPublishPacket): RetainedImport {
  const { payloadFormatIndicator, messageExpiryInterval, contentType, responseTopic } = properties ?? {}
  return {
    ...{ topic, qos, payload: Buffer.from(payload).toString('base64') },
    properties: properties && {
      ...{ payloadFormatIndicator, messageExpiryInterval, contentType, responseTopic },
      correlationData: properties.correlationData?.toString('base64'),
      userProperties: properties.userProperties && userPropertyList(properties.userProperties),
    },
  }
}

/** The retained messages that a login may read on a running broker, but for those under `$`. */
export async function fetchRetained(url: string): Promise<RetainedImport[]> {
  const options = optionsOf(url)
  let client: MqttClient | undefined
  try {
    const connected = await open(options)
    client = connected
    const lost = new Promise<never>((_, reject) => {
      connected.on('error', reject).on('close', () => reject(new Error('the connection was lost')))
    })
    return (await Promise.race([collect(connected), lost])).map(importOf)
  } catch (error) {
    const cause = messageOf(error) || 'no connection'
    throw new SetupError(
      `Cannot read retained messages from ${options.host}:${options.port}: ${cause}. Nothing was imported`,
    )
  } finally {
    client?.end(true)
  }
}
