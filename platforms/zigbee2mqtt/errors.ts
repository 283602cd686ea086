import type { Command } from '../../router/commands/command.js'
import { textOf } from '../../router/dialects/dialect.js'
import { readLoosely } from '../../router/requests.js'
import { behindAnyPrefix, objectIn } from '../announcements.js'
import type { PlatformHost } from '../platform.js'

const LOG = 'bridge/logging'
const LONGEST_ERROR = 1000
const ERRORS = [
  /Publish 'set' '(?<key>.+?)' to '(?<name>.+?)' failed/s,
  /No converter available for '(?<key>.+?)' on '(?<name>.+?)': /s,
  /Entity '(?<name>.+)' is unknown/s,
  /Cannot publish to unsupported device '(?<name>.+)'/s,
]

/** The gateway tells of a `set` that has failed only in its log, which names the device. */
export function listenForErrors({ runtime, broker, router }: PlatformHost): void {
  for (const filter of behindAnyPrefix(LOG)) {
    broker.intercept(filter, async (request) => {
      // It logs each message that it publishes, too.
      if (!request.payload.includes('"error"')) return
      const { level, message } = objectIn(readLoosely(request.payload, runtime))
      const error = level === 'error' ? textOf(message)?.slice(0, LONGEST_ERROR) : undefined
      const { name, key } = ERRORS.map((pattern) => pattern.exec(error ?? '')?.groups).find(Boolean) ?? {}
      const device = name && router.described.withTopic('zigbee2mqtt', request.topic.slice(0, -LOG.length) + name)
      if (!device) return
      // The key comes without its endpoint.
      const fits = ({ controls = {} }: Command): boolean =>
        Object.entries(controls).some(
          ([control, { confirmedBy }]) => !confirmedBy && (!key || control === key || control.startsWith(`${key}_`)),
        )
      await router.reports.takeAnswer(device, request, { fits, error })
    })
  }
}
