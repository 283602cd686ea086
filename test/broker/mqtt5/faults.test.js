import assert from 'node:assert/strict'
import fc from 'fast-check'
import mqttPacket from 'mqtt-packet'
import t from 'tap'
import { readSubscribe } from '../../../dist/broker/wire/client-packets.js'
import { readConnect, readProtocol } from '../../../dist/broker/wire/connect-packet.js'
import { Fields } from '../../../dist/broker/wire/fields.js'
import { FrameReader } from '../../../dist/broker/wire/frame-reader.js'
import { ProtocolError } from '../../../dist/broker/wire/packets.js'
import { decodeProperties, encodeProperties } from '../../../dist/broker/wire/properties.js'
import { startTestServer } from '../../support/server.js'
import { drain, texts } from '../support.js'
import { bytes, connect5, connectPacket, packet, pair, sized, string } from './support.js'

const [MALFORMED, PROTOCOL_ERROR] = [0x81, 0x82]
const ID = [0, 1]
/** FUZZ_SECONDS gives each of the properties that long. */
const seconds = Number(process.env.FUZZ_SECONDS ?? 0)
const runs = (numRuns) => ({
  seed: Number(process.env.SEED ?? 1),
  numRuns,
  ...(seconds && { numRuns: 1e9, interruptAfterTimeLimit: seconds * 1000 }),
})
if (seconds) t.setTimeout(0)

const server = await startTestServer(t, { settings: { maxPacketBytes: 1000 } })
const bystander = await server.watch('#')
const publish = (...properties) => packet(0x30, string('t'), sized(...properties), 'x')
const subscribe = (filter, options, ...properties) => packet(0x82, ID, sized(...properties), string(filter), options)

t.test(
  'a faulty CONNECT gets its reason code in a CONNACK, and is closed [MQTT-3.1.4-1] [MQTT-3.14.0-1] [MQTT-4.13.1-1]',
  async (t) => {
    const will = (topic, ...properties) => ({ flags: 0xc6, will: [sized(...properties), string(topic), string('x')] })
    const table = [
      ['the reserved flag [MQTT-3.1.2-3]', { flags: 0xc3 }, MALFORMED],
      ['a will QoS without a will [MQTT-3.1.2-11]', { flags: 0xca }, MALFORMED],
      ['a will of QoS 3 [MQTT-3.1.2-12]', { ...will('a'), flags: 0xde }, MALFORMED],
      ['will retain without a will [MQTT-3.1.2-13]', { flags: 0xe2 }, MALFORMED],
      ['a will flag without a will [MQTT-3.1.2-9]', { flags: 0x06, login: [] }, MALFORMED],
      ['a username without its flag [MQTT-3.1.2-16]', { flags: 0x02 }, MALFORMED],
      ['a flag without its password [MQTT-3.1.2-19]', { login: [string('admin')] }, MALFORMED],
      ['a client id that is not UTF-8 [MQTT-3.1.3-4]', { id: [0xff] }, MALFORMED],
      ['a will topic that is not UTF-8 [MQTT-3.1.3-11]', will([0xff]), MALFORMED],
      ['a username that is not UTF-8 [MQTT-3.1.3-12]', { login: [string([0xff]), string('x')] }, MALFORMED],
      ['a wildcard in the will topic [MQTT-4.7.0-1]', will('a/#'), 0x90],
      ['a property of PUBLISH', { properties: [[0x23, 0, 1]] }, MALFORMED],
      ["a property of the server's", { properties: [[0x24, 1]] }, MALFORMED],
      ['a property of CONNECT in the will', will('a', [0x21, 0, 1]), MALFORMED],
      ['a property twice', { properties: [[0x21, 0, 1, 0x21, 0, 1]] }, PROTOCOL_ERROR],
      ['a will property twice', will('a', [0x18, 0, 0, 0, 0, 0x18, 0, 0, 0, 0]), PROTOCOL_ERROR],
      ['Receive Maximum 0', { properties: [[0x21, 0, 0]] }, PROTOCOL_ERROR],
      ['Maximum Packet Size 0', { properties: [[0x27, 0, 0, 0, 0]] }, PROTOCOL_ERROR],
      ['Request Problem Information 2', { properties: [[0x17, 2]] }, PROTOCOL_ERROR],
      ['authentication data alone', { properties: [0x16, string('x')] }, PROTOCOL_ERROR],
      ['enhanced authentication [MQTT-4.12.0-1]', { properties: [0x15, string('SCRAM-SHA-1')] }, 0x8c],
      ['a password alone, which is well formed', { flags: 0x42, login: [string('x')] }, 0x86],
    ]
    for (const [name, options, code] of table) {
      const client = server.open({ protocolVersion: 5 })
      client.socket.write(bytes(connectPacket(options), publish()))
      await client.closed
      t.strictSame(
        client.packets.map(({ cmd, reasonCode }) => [cmd, reasonCode]),
        [['connack', code]],
        name,
      )
    }
    t.strictSame(await drain(bystander), [], 'what followed it was not read [MQTT-3.1.4-6]')
  },
)

t.test(
  'a later faulty packet gets its reason code in a DISCONNECT, and is closed [MQTT-4.13.1-1] [MQTT-4.13.2-1]',
  async (t) => {
    const table = [
      ['a second CONNECT [MQTT-3.1.0-2]', connectPacket(), PROTOCOL_ERROR],
      ['packet type 0', packet(0x00), MALFORMED],
      ['a CONNACK', packet(0x20, [0, 0, 0]), PROTOCOL_ERROR],
      ['an AUTH [MQTT-4.12.0-7]', packet(0xf0), PROTOCOL_ERROR],
      ['wrong flags in an AUTH [MQTT-3.15.1-1]', packet(0xf1), MALFORMED],
      ['a filter that is not UTF-8 [MQTT-3.8.3-1]', subscribe([0xff], 0), MALFORMED],
      ['such a filter in an UNSUBSCRIBE [MQTT-3.10.3-1]', packet(0xa2, ID, 0, string([0xff])), MALFORMED],
      ['a reason code that a PUBREC lacks [MQTT-3.5.2-1]', packet(0x50, ID, 0x92), PROTOCOL_ERROR],
      ['a reason code that a PUBCOMP lacks [MQTT-3.7.2-1]', packet(0x70, ID, 0x80), PROTOCOL_ERROR],
      ['a padded length [MQTT-1.5.5-1]', bytes(0xc0, [0x80, 0]), MALFORMED],
      ['a packet over the limit [MQTT-3.2.2-15]', bytes(0x30, [0xff, 0x7f]), 0x95],
      ['QoS 3 [MQTT-3.3.1-4]', packet(0x36, string('t'), ID, 0), MALFORMED],
      ['DUP at QoS 0 [MQTT-3.3.1-2]', packet(0x38, string('t'), 0), MALFORMED],
      ['packet id 0 [MQTT-2.2.1-3]', packet(0x32, string('t'), [0, 0], 0), PROTOCOL_ERROR],
      ['no length of properties [MQTT-2.2.2-1]', packet(0x30, string('t')), MALFORMED],
      ['properties past the end', packet(0x30, string('t'), 9, [1, 1]), MALFORMED],
      ['a surrogate in the topic [MQTT-1.5.4-1]', packet(0x30, string([0xed, 0xa0, 0x80]), 0), MALFORMED],
      ['U+0000 in the topic [MQTT-1.5.4-2] [MQTT-4.7.3-2]', packet(0x30, string('a\0'), 0), MALFORMED],
      ['a wildcard in the topic [MQTT-3.3.2-2]', packet(0x30, string('+'), 0), 0x90],
      ['no topic and no alias [MQTT-4.7.3-1]', packet(0x30, string(''), 0), PROTOCOL_ERROR],
      ['topic alias 0 [MQTT-3.3.2-8]', publish([0x23, 0, 0]), 0x94],
      ['a topic alias over the maximum [MQTT-3.3.2-9]', publish([0x23, 0, 101]), 0x94],
      ['a wildcard in the response topic [MQTT-3.3.2-14]', publish(8, string('#')), PROTOCOL_ERROR],
      ['a response topic that is not UTF-8 [MQTT-3.3.2-13]', publish(8, string([0xff])), MALFORMED],
      ['a content type that is not UTF-8 [MQTT-3.3.2-19]', publish(3, string([0xff])), MALFORMED],
      ['a user property that is not UTF-8 [MQTT-1.5.7-1]', publish(pair('a', [0xff])), MALFORMED],
      ['a subscription identifier in a PUBLISH [MQTT-3.3.4-6]', publish([0x0b, 1]), PROTOCOL_ERROR],
      ['a content type twice', publish(3, string('a'), 3, string('a')), PROTOCOL_ERROR],
      ['a payload format of 2', publish([1, 2]), PROTOCOL_ERROR],
      ['a property of CONNECT in a PUBLISH', publish([0x11, 0, 0, 0, 1]), MALFORMED],
      ['an unknown property', publish([0x7f, 0]), MALFORMED],
      ['a reason code that a PUBACK lacks [MQTT-3.4.2-1]', packet(0x40, ID, 0x92), PROTOCOL_ERROR],
      ['a reason code that a PUBREL lacks [MQTT-3.6.2-1]', packet(0x62, ID, 0x80), PROTOCOL_ERROR],
      ['a property of PUBLISH in a PUBACK', packet(0x40, ID, 0, sized([1, 1])), MALFORMED],
      ['wrong flags in a PUBREL [MQTT-3.6.1-1]', packet(0x60, ID), MALFORMED],
      ['wrong flags in a SUBSCRIBE [MQTT-3.8.1-1]', packet(0x80, ID, 0, string('t'), 0), MALFORMED],
      ['a SUBSCRIBE with no filter [MQTT-3.8.3-2]', packet(0x82, ID, 0), PROTOCOL_ERROR],
      ['reserved subscription options [MQTT-3.8.3-5]', subscribe('t', 0x40), MALFORMED],
      ['Retain Handling 3', subscribe('t', 0x30), PROTOCOL_ERROR],
      ['a subscription at QoS 3', subscribe('t', 3), PROTOCOL_ERROR],
      ['No Local in a shared subscription [MQTT-3.8.3-4]', subscribe('$share/g/t', 4), PROTOCOL_ERROR],
      ['subscription identifier 0', subscribe('t', 0, [0x0b, 0]), PROTOCOL_ERROR],
      ['two subscription identifiers', subscribe('t', 0, [0x0b, 1, 0x0b, 2]), PROTOCOL_ERROR],
      ['# before the last level [MQTT-4.7.1-1]', subscribe('#/a', 0), 0x8f],
      ['+ within a level [MQTT-4.7.1-2]', subscribe('a+', 0), 0x8f],
      ['wrong flags in an UNSUBSCRIBE [MQTT-3.10.1-1]', packet(0xa0, ID, 0, string('t')), MALFORMED],
      ['an UNSUBSCRIBE with no filter [MQTT-3.10.3-2]', packet(0xa2, ID, 0), PROTOCOL_ERROR],
      ['wrong flags in a DISCONNECT [MQTT-3.14.1-1]', packet(0xe1), MALFORMED],
      ["a server's reason code in a DISCONNECT [MQTT-3.14.2-1]", packet(0xe0, 0x8e), PROTOCOL_ERROR],
      ['a first session expiry in a DISCONNECT', packet(0xe0, 0, sized([0x11, 0, 0, 0, 9])), PROTOCOL_ERROR],
    ]
    for (const [name, sent, code] of table) {
      const client = await connect5(server)
      client.socket.write(sent)
      await client.closed
      t.match(
        client.packets,
        [{ cmd: 'disconnect', reasonCode: code, properties: { reasonString: /closes this client/ } }],
        name,
      )
    }
    await (await connect5(server)).publish('\ufeffwell', 'formed')
    t.match(
      await drain(bystander),
      [{ topic: '\ufeffwell' }],
      'none reached a subscriber, and a byte-order mark stays [MQTT-1.5.4-3]',
    )
  },
)

t.test('an acknowledgment of the wrong kind ends the connection in every version, and loses nothing', async (t) => {
  for (const protocolVersion of [3, 4, 5]) {
    for (const [qos, cmd] of [
      [1, 'pubrec'],
      [1, 'pubcomp'],
      [2, 'puback'],
      [2, 'pubcomp'],
    ]) {
      const login = {
        protocolVersion,
        clientId: `${protocolVersion}${qos}${cmd}`,
        clean: false,
        properties: { sessionExpiryInterval: 60 },
      }
      const client = await server.connect({ ...login, autoAck: false })
      await client.subscribe(`$wrong/${login.clientId}`, qos)
      await bystander.publish(`$wrong/${login.clientId}`, 'owed', { qos })
      client.send({ cmd, messageId: (await client.take()).messageId })
      await client.closed
      t.strictSame(
        client.packets.map(({ reasonCode }) => reasonCode),
        protocolVersion === 5 ? [PROTOCOL_ERROR] : [],
      )
      t.strictSame(texts(await drain(await server.connect(login))), ['owed'], login.clientId)
    }
  }
})

const text = fc.string({ unit: 'grapheme', maxLength: 6 }).filter((each) => !each.includes('\0'))
const topic = fc.stringMatching(/^[a-z/é]{1,8}$/)
const binary = fc.uint8Array({ maxLength: 8 }).map((each) => Buffer.from(each))
const uint = (bits, min = 0) => fc.integer({ min, max: 2 ** bits - 1 })
const some = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true })
const qos = fc.constantFrom(0, 1, 2)
const MESSAGE = {
  payloadFormatIndicator: fc.boolean(),
  messageExpiryInterval: uint(32),
  contentType: text,
  responseTopic: topic,
  correlationData: binary,
}
const connects = fc
  .record({
    clientId: text,
    clean: fc.boolean(),
    keepalive: uint(16),
    username: text,
    password: binary,
    properties: some({
      sessionExpiryInterval: uint(32),
      receiveMaximum: uint(16, 1),
      maximumPacketSize: uint(32, 1),
      topicAliasMaximum: uint(16),
      requestProblemInformation: fc.boolean(),
    }),
    will: fc.record(
      { topic, payload: binary, qos, retain: fc.boolean(), properties: some(MESSAGE) },
      { noNullPrototype: true },
    ),
  })
  .filter(({ clientId, clean }) => clean || clientId !== '')
const subscribes = fc.record({
  messageId: uint(16, 1),
  properties: some({ subscriptionIdentifier: uint(28, 1) }),
  subscriptions: fc.array(fc.record({ topic, qos, nl: fc.boolean(), rap: fc.boolean(), rh: qos }), {
    minLength: 1,
    maxLength: 3,
  }),
})
const generate = (cmd, fields) => mqttPacket.generate({ cmd, protocolVersion: 5, ...fields }, { protocolVersion: 5 })
const damage = fc.array(fc.tuple(fc.nat(), uint(8)), { maxLength: 3 })

function bodyOf(frame) {
  const reader = new FrameReader()
  reader.push(frame)
  reader.next(Number.POSITIVE_INFINITY, '')
  return reader.body
}

function damaged(original, changes) {
  const copy = Buffer.from(original)
  for (const [at, byte] of changes) copy[at % copy.length] = byte
  return copy
}

function readWholeConnect(body) {
  const fields = new Fields(body)
  return readConnect(fields, readProtocol(fields))
}

t.test(
  'what mqtt-packet writes is read as it was meant, and damage to it is a protocol error or harmless',
  { timeout: 0 },
  (t) => {
    const orRefused = (read) => {
      try {
        read()
      } catch (error) {
        if (!(error instanceof ProtocolError)) throw error
      }
    }
    const userProperties = fc.array(fc.tuple(text, text), { minLength: 1, maxLength: 4 })
    const property = fc.property(
      connects,
      subscribes,
      some({ ...MESSAGE, userProperties }),
      damage,
      (connect, subscribe, properties, changes) => {
        const [connectBody, subscribeBody] = [
          bodyOf(generate('connect', connect)),
          bodyOf(generate('subscribe', subscribe)),
        ]
        const {
          clientId,
          cleanStart: clean,
          keepAlive: keepalive,
          username,
          password,
          ...rest
        } = readWholeConnect(connectBody)
        const { delaySeconds: _, ...will } = rest.will
        assert.deepEqual(
          { clientId, clean, keepalive, username, password, properties: rest.properties, will },
          { ...connect },
        )
        const { packetId, requests } = readSubscribe(subscribeBody, 5)
        assert.deepEqual(
          [
            packetId,
            requests.map((each) => [
              each.filter,
              each.qos,
              !!each.noLocal,
              !!each.retainAsPublished,
              each.retainHandling,
              each.identifier,
            ]),
          ],
          [
            subscribe.messageId,
            subscribe.subscriptions.map(({ topic, qos, nl, rap, rh }) => [
              topic,
              qos,
              nl,
              rap,
              rh,
              subscribe.properties.subscriptionIdentifier,
            ]),
          ],
        )
        const encoded = encodeProperties(properties)
        assert.deepEqual(decodeProperties(encoded, 'PUBLISH'), properties)
        orRefused(() => readWholeConnect(damaged(connectBody, changes)))
        orRefused(() => readSubscribe(damaged(subscribeBody, changes), 5))
        orRefused(() => decodeProperties(damaged(encoded, changes), 'PUBLISH'))
      },
    )
    const { failed, numRuns, errorInstance, counterexample } = fc.check(property, runs(500))
    t.notOk(failed, `${numRuns} cases`, { errorInstance, counterexample })
    t.end()
  },
)

t.test(
  'damaged packets cause no internal error, and whatever is passed on is well formed',
  { timeout: 0 },
  async (t) => {
    const watcher = await connect5(server, { properties: { topicAliasMaximum: 3 } })
    await watcher.subscribe('#', 2, { properties: { subscriptionIdentifier: 1 } })
    await bystander.end()
    const messageId = uint(2, 1)
    const packets = fc.oneof(
      fc
        .record({ topic, payload: binary, qos, messageId, properties: some({ ...MESSAGE, topicAlias: messageId }) })
        .map((each) => generate('publish', each)),
      subscribes.map((each) => generate('subscribe', each)),
      fc
        .record({ messageId, unsubscriptions: fc.array(topic, { minLength: 1 }) })
        .map((each) => generate('unsubscribe', each)),
      fc
        .tuple(fc.constantFrom(0x40, 0x50, 0x62, 0x70), messageId, fc.constantFrom(0, 0x80))
        .map(([header, id, code]) => packet(header, 0, id, code)),
    )
    const property = fc.asyncProperty(
      fc.array(packets, { minLength: 1, maxLength: 6 }),
      damage,
      fc.boolean(),
      async (frames, changes, clean) => {
        const client = await connect5(server, { clientId: 'fuzzer', expiry: 60, clean, autoAck: false })
        client.socket.end(damaged(Buffer.concat(frames), changes))
        await client.closed
        server.dropClients([watcher])
        watcher.received.length = 0
        assert.deepEqual(
          server.log.lines.splice(0).filter(({ level }) => level === 'error'),
          [],
        )
      },
    )
    const { failed, numRuns, errorInstance, counterexample } = await fc.check(property, runs(150))
    t.notOk(failed, `${numRuns} cases`, { errorInstance, counterexample })
    await t.resolves(watcher.sync(), 'a subscriber has read it all')
  },
)
