import type { Device } from '../../access/principals.js'
import { FilterSet, matches } from '../../common/topics.js'
import { biot } from './biot.js'
import { cococo } from './cococo.js'
import { deiot } from './deiot.js'
import { type Dialect, deviceIdIn } from './dialect.js'
import { neo } from './neo.js'

export class Dialects {
  /** The first is the default. */
  readonly all: readonly Dialect[]

  readonly #ownTopics: { filter: string; set: FilterSet }[]

  constructor(workspace: string) {
    this.all = [deiot(workspace), neo, biot, cococo]
    const filters = this.all.flatMap(({ topics }) => [...topics('+').publish, ...topics('+').subscribe])
    this.#ownTopics = ['$aws/things/+/shadow/#', ...filters]
      .filter((filter) => filter.includes('+'))
      .map((filter) => ({ filter, set: new FilterSet([filter]) }))
  }

  isCommandTopic(topic: string): boolean {
    return this.all.some(({ commandFilter }) => matches(commandFilter, topic))
  }

  /** The device id in a topic on which a dialect's commands travel as plain messages. */
  addresseeOf(topic: string): { deviceId: string; dialect: Dialect } | undefined {
    const dialect = this.all.find(({ commandFilter, usesShadows }) => !usesShadows && matches(commandFilter, topic))
    if (!dialect || dialect.answerFilters.some((filter) => matches(filter, topic))) return undefined
    return { deviceId: deviceIdIn(topic, dialect.commandFilter), dialect }
  }

  /** The device id in a topic that belongs to one device: a shadow's, or one of a dialect's. */
  deviceIdIn(topic: string): string | undefined {
    const filter = this.#ownTopics.find(({ set }) => set.covers(topic))?.filter
    return filter && deviceIdIn(topic, filter)
  }

  of({ dialect }: Pick<Device, 'dialect'>): Dialect {
    return this.all.find(({ name }) => name === dialect) as Dialect
  }
}
