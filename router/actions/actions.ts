import type { Actor } from '../../access/actors.js'
import type { BrokerPort } from '../../broker/port.js'
import type { Change } from '../../persistence/change.js'
import { checkPublish, type Publish, publishedMessage } from './publish-action.js'

/** What a schedule does when its time comes. */
export interface Action {
  publish: Publish
}

/** Checks and performs actions with the rights of whoever they are done for. */
export class Actions {
  readonly #broker: BrokerPort

  constructor({ broker }: { broker: BrokerPort }) {
    this.#broker = broker
  }

  check(actor: Actor, action: Action): void {
    checkPublish(actor, action.publish)
  }

  async perform(change: Change, actor: Actor, action: Action): Promise<void> {
    this.check(actor, action)
    const message = publishedMessage(action.publish)
    await this.#broker.offer(message, actor)
    this.#broker.stage(change, message)
  }
}
