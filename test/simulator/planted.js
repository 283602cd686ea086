import { Barriers } from '../../dist/cluster/barriers.js'
import { Salvage } from '../../dist/cluster/broker/salvage.js'
import { Cluster } from '../../dist/cluster/cluster.js'
import { NodeBackend } from '../../dist/cluster/node-backend.js'
import { Replicas } from '../../dist/persistence/redis/replicas.js'
import { QueueUpdate } from '../../dist/router/commands/queue-update.js'
import { Deliveries } from '../../dist/router/webhooks/deliveries.js'

/** Faults to put into the server, which show that the simulator's checks can fail. Each replaces one method. */
const PLANTED = {
  'a barrier waits for no node': [
    Barriers,
    'wait',
    (original) =>
      function (nodes, skipsSilent) {
        return original.call(this, skipsSilent ? nodes : [], skipsSilent)
      },
  ],
  'a barrier that fails counts as passed': [
    Cluster,
    'appliedEverywhere',
    (original) =>
      function (among) {
        return original.call(this, among).catch(() => {})
      },
  ],
  'an unanswered commit counts as not stored': [
    NodeBackend,
    'settle',
    (original) =>
      async function () {
        ;(await original.call(this))?.onApplied()
      },
  ],
  'nothing guards a login or the end of a connection': [Cluster, 'guard', () => {}],
  "nobody looks through a dead node's messages": [Salvage, 'start', () => {}],
  'a follow-up is given up like any other command': [
    QueueUpdate,
    'apply',
    (original) =>
      function (id, event, now) {
        const isLost = this.get(id)?.follows && this.get(id).attempts > 0 && event.kind === 'tick'
        return original.call(this, id, isLost ? { kind: 'cancelled', note: '', isAsked: true } : event, now)
      },
  ],
  "a channel's next message does not wait for the last": [Deliveries, 'hasWaiting', async () => false],
  'a write does not wait for the replica': [Replicas, 'confirm', async () => {}],
}

export const PLANTS = Object.keys(PLANTED)

/** Returns the function that takes it out again. A replacement with a parameter is made from the original. */
export function plant(name) {
  const [{ prototype }, method, replacement] = PLANTED[name]
  const original = prototype[method]
  prototype[method] = replacement.length > 0 ? replacement(original) : replacement
  return () => Object.assign(prototype, { [method]: original })
}
