import { Refusal } from '../common/errors.js'
import { Closed } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { filterFault } from '../common/topics.js'
import { Type } from '../common/typebox.js'

/** A filter, or one whose fields go under a name. */
export type TelemetryTopic = string | { topic: string; as: string }

const FieldName = Type.String({
  maxLength: 100,
  pattern: '^[^\\s,]([^,]*[^\\s,])?$',
  patternHint: 'a name with no comma, and no space at either end',
})

export const TelemetryTopics = Type.Array(
  Type.Unsafe<TelemetryTopic>({ ...Closed({ topic: Type.String(), as: FieldName }), type: ['string', 'object'] }),
  { maxItems: 200 },
)
export const TimeField = Type.Unsafe<string | null>({
  ...FieldName,
  type: ['string', 'null'],
  description: "The field that has a reading's own time",
})

export function filterOf(entry: TelemetryTopic): string {
  return typeof entry === 'string' ? entry : entry.topic
}

export function checkTelemetryTopics(entries: TelemetryTopic[] = []): void {
  const field = 'telemetryTopics'
  const named = new Set<string>()
  for (const entry of entries) {
    const filter = filterOf(entry)
    const isServers = /^\$(SYS|share|signalbox|aws\/(events|things))(\/|$)/.test(filter)
    const isRepeated = typeof entry !== 'string' && named.size === named.add(filter).size
    const fault =
      filterFault(filter) ||
      (isServers && `${quote(filter)} is one of the server's own, and has no telemetry`) ||
      (isRepeated && `${quote(filter)} has two names, and a message counts once`)
    if (fault) throw new Refusal('invalid_topic', `${field}: ${fault}`, { field })
  }
}
