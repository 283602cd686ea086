import type { Command } from 'commander'
import type { IPublishPacket } from 'mqtt'
import { messageOf, SetupError } from '../../common/errors.js'
import { payloadView } from '../../common/payloads.js'
import { printable, quote } from '../../common/text.js'
import { filterFault } from '../../common/topics.js'
import { readCount, readQos } from '../client/arguments.js'
import { type ClientOptions, clientCommand } from '../client/connect.js'
import { withMqtt } from '../client/mqtt.js'
import { localTime } from '../client/output.js'

interface SubOptions extends ClientOptions {
  qos: 0 | 1 | 2
  count?: number
  retained: boolean
}

export function addSub(program: Command): void {
  clientCommand(
    program,
    'sub',
    'Print MQTT messages as they come',
    "sub 'home/#'",
    "sub '$signalbox/commands/+/failed' --count 1 --json",
  )
    .argument('[filters...]', 'The default, #, is every topic that does not start with $')
    .option('--qos <level>', '0, 1 or 2', readQos, 1)
    .option('--count <number>', 'End after so many messages', readCount)
    .option('--no-retained', 'Leave out the messages that were retained before')
    .addHelpText('after', '\nWith --json, each message is one line.')
    .action(sub)
}

function lineOf({ topic, payload: bytes, qos, retain }: IPublishPacket, { json }: SubOptions): string {
  const time = new Date().toISOString()
  const { payload, encoding } = payloadView(bytes as Buffer)
  if (json) return JSON.stringify({ time, topic, qos, retain, payload, encoding })
  const notes = [retain && '(retained)', encoding === 'base64' && '(base64)', payload === '' && '(empty)']
  return [localTime(time), topic, ...notes, payload.replace(/\r?\n$/, '')].filter(Boolean).join('  ')
}

async function sub(given: string[], options: SubOptions): Promise<void> {
  const filters = given.length > 0 ? [...new Set(given)] : ['#']
  const fault = filters.map(filterFault).find(Boolean)
  if (fault) throw new SetupError(`Cannot subscribe: ${fault}`)
  await withMqtt(options, async ({ client, user }) => {
    let left = options.count ?? Infinity
    const done = new Promise<void>((resolve) => {
      client.on('message', (_topic, _payload, packet) => {
        if (left > 0) console.log(printable(lineOf(packet, options)))
        if (--left === 0) resolve()
      })
    })
    for (const filter of filters) {
      await client.subscribeAsync(filter, { qos: options.qos, rh: options.retained ? 0 : 2 }).catch((error) => {
        const isRefused = /not authorized/i.test(messageOf(error))
        throw new SetupError(isRefused ? `${user} may not subscribe to ${quote(filter)}` : messageOf(error))
      })
    }
    if (left > 0) console.error(printable(`Listening to ${filters.join(' and ')}. Ctrl-C ends it.`))
    await done
  })
}
