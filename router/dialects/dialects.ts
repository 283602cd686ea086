import type { Device } from '../../access/principals.js'
import { matches } from '../../common/topics.js'
import { biot } from './biot.js'
import { cococo } from './cococo.js'
import { deiot } from './deiot.js'
import type { Dialect } from './dialect.js'
import { neo } from './neo.js'

export class Dialects {
  /** The first is the default. */
  readonly all: readonly Dialect[]

  constructor(workspace: string) {
    this.all = [deiot(workspace), neo, biot, cococo]
  }

  isCommandTopic(topic: string): boolean {
    return this.all.some(({ commandFilter }) => matches(commandFilter, topic))
  }

  of({ dialect }: Pick<Device, 'dialect'>): Dialect {
    return this.all.find(({ name }) => name === dialect) as Dialect
  }
}
