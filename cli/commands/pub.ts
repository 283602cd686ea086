import { readFileSync } from 'node:fs'
import { buffer } from 'node:stream/consumers'
import type { Command } from 'commander'
import { messageOf, SetupError } from '../../common/errors.js'
import { jsonBytes } from '../../common/json.js'
import { jsonTextOf } from '../../common/payloads.js'
import { quote } from '../../common/text.js'
import { topicFault } from '../../common/topics.js'
import { isBareText, readFields, readQos } from '../client/arguments.js'
import { type ClientOptions, clientCommand } from '../client/connect.js'
import { withMqtt } from '../client/mqtt.js'
import { report } from '../client/output.js'

const NOT_AUTHORIZED = 0x87

interface PubOptions extends ClientOptions {
  qos: 0 | 1 | 2
  retain?: boolean
  raw?: boolean
}

export function addPub(program: Command): void {
  clientCommand(
    program,
    'pub',
    'Publish an MQTT message',
    'pub home/lamp/set ON',
    'pub default/devices/pump/telemetry temperature=21.5 running=true',
    'pub firmware/latest @image.bin --retain',
  )
    .argument('<topic>')
    .argument('[payload...]', 'Text, key=value pairs for a JSON object, @file, or - for standard input')
    .option('--qos <level>', '0, 1 or 2. At 0 the server does not say whether it took the message', readQos, 1)
    .option('--retain', 'Keep it for later subscribers. With no payload, clear what is kept')
    .option('--raw', 'Send the words as typed, even if they look like key=value or @file')
    .action(pub)
}

async function readPayload(words: string[]): Promise<Buffer> {
  const [word = ''] = words
  if (words.length === 1 && word === '-') return buffer(process.stdin)
  if (words.length === 1 && word.startsWith('@')) return readFile(word.slice(1))
  return isBareText(words) ? Buffer.from(words.join(' ')) : jsonBytes(readFields(words))
}

/** JSON goes as UTF-8 however an editor has saved it. Any other file goes as it is. */
function readFile(file: string): Buffer {
  try {
    const bytes = readFileSync(file)
    const json = jsonTextOf(bytes)
    return json && /^\s*[{[]/.test(json) ? Buffer.from(json) : bytes
  } catch (error) {
    throw new SetupError(`Cannot read ${file}: ${messageOf(error)}`)
  }
}

async function pub(topic: string, words: string[], options: PubOptions): Promise<void> {
  const { qos, retain = false } = options
  const fault = topicFault(topic)
  if (fault) throw new SetupError(`Cannot publish: ${fault}`)
  const payload = options.raw ? Buffer.from(words.join(' ')) : await readPayload(words)
  await withMqtt(options, async ({ client, user }) => {
    await client.publishAsync(topic, payload, { qos, retain }).catch((error) => {
      const cause = error.code === NOT_AUTHORIZED ? `${user} may not publish to ${quote(topic)}` : messageOf(error)
      throw new SetupError(cause)
    })
  })
  const bytes = payload.length
  report(options, { topic, qos, retain, bytes }, () => [
    retain && bytes === 0 ? `Cleared ${topic}` : `Published ${bytes} ${bytes === 1 ? 'byte' : 'bytes'} to ${topic}`,
  ])
}
