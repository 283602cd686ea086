import type { TopicLists } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import type { Dialect } from './dialect.js'

/** Marks the place of a device's id. A valid filter has no wildcard inside a level, so none holds this. */
const ID = '{+}'

/** What is stored of a plugin's dialect, so that its devices keep their rights and sessions while it is not loaded. */
export interface DialectRecord {
  name: string
  topics: TopicLists
  commandFilter: string
  answerFilters: string[]
}

export function recordOf(dialect: Pick<Dialect, keyof DialectRecord>): DialectRecord {
  const { name, topics, commandFilter, answerFilters } = dialect
  return { name, topics: topics(ID), commandFilter, answerFilters }
}

export function topicsIn({ topics }: Pick<DialectRecord, 'topics'>, id: string): TopicLists {
  const fill = (filter: string): string => filter.split(ID).join(id)
  return { publish: topics.publish.map(fill), subscribe: topics.subscribe.map(fill) }
}

export function notLoaded(dialect: string): Refusal {
  const message = `The device's dialect, ${quote(dialect)}, is not loaded. Add its plugin to SIGNALBOX_PLUGINS`
  return new Refusal('dialect_not_loaded', message, { dialect })
}

/** Stands in for a dialect that is not loaded: it knows the topics, if they were stored, and nothing else. */
export function missingDialect(name: string, record?: DialectRecord): Dialect {
  const refuse = (): never => {
    throw notLoaded(name)
  }
  return {
    name,
    isMissing: true,
    topics: (id) => (record ? topicsIn(record, id) : { publish: [], subscribe: [] }),
    commandFilter: record?.commandFilter ?? '',
    answerFilters: record?.answerFilters ?? [],
    commandTopic: refuse,
    resultTopic: refuse,
    reservedKeys: refuse,
    encode: refuse,
    decode: () => undefined,
  }
}
