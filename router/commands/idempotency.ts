import type { Actor } from '../../access/actors.js'
import { DAY } from '../../common/clock.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { keyPart } from '../../persistence/keys.js'
import type { Runtime } from '../../runtime/runtime.js'

const PREFIX = 'idempotency/'
const EXPIRY = 'idempotency'

interface Request<Made> {
  make(change: Change): Made | Promise<Made>
  idOf(made: Made): string
  recall(id: string): Promise<Made>
}

/** Remembers what each user's Idempotency-Key made, for as long as history is kept. */
export class Idempotency {
  readonly #runtime: Runtime
  readonly #mutex = new KeyedMutex()

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  start(): void {
    const { due, store } = this.#runtime
    due.handlers.set(EXPIRY, (entry) => store.commit(due.remove(new Change(), entry).remove(PREFIX + entry.id)))
  }

  /** Commits what `make` stages, unless the key has been seen. */
  async commit<Made>(
    actor: Actor,
    kind: string,
    key: string | undefined,
    { make, idOf, recall }: Request<Made>,
  ): Promise<Made> {
    const { store, due, clock, limits } = this.#runtime
    if (key === undefined) {
      const change = new Change()
      const made = await make(change)
      await store.commit(change)
      return made
    }
    const id = `${actor.uid}/${kind}/${keyPart(key)}`
    return this.#mutex.run(id, () =>
      retryOnConflict(async () => {
        const earlier = await store.get(PREFIX + id)
        if (earlier) return recall(earlier.value.toString())
        const change = new Change()
        const made = await make(change)
        change.put(PREFIX + id, idOf(made), 0)
        await store.commit(due.add(change, { at: clock.now() + limits.retentionDays * DAY, kind: EXPIRY, id }))
        return made
      }),
    )
  }
}
