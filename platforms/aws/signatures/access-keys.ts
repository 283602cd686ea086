import { randomBytes } from 'node:crypto'
import type { MqttGate } from '../../../access/mqtt-gate.js'
import { newestFirst, type Principals } from '../../../access/principals.js'
import type { Users } from '../../../access/users.js'
import { Refusal } from '../../../common/errors.js'
import { quote } from '../../../common/text.js'
import { isoTime } from '../../../common/time.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { Table } from '../../../runtime/table.js'

export interface AccessKey {
  accessKeyId: string
  /** In clear, since a signature can be checked only by making it again. */
  secretAccessKey: string
  uid: string
  user: string
  /** A namesake made after the user's deletion is someone else. */
  userUid: string
  createdAt: string
}

interface Parts {
  runtime: Runtime
  principals: Principals
  users: Users
  gate: MqttGate
}

/** The register of users' access keys. */
export class AccessKeys {
  readonly #parts: Parts
  readonly #table: Table<AccessKey>

  constructor(parts: Parts) {
    this.#parts = parts
    this.#table = new Table(parts.runtime, 'access-key')
  }

  async start(): Promise<void> {
    const { principals, gate } = this.#parts
    await this.#table.start()
    this.#table.changed.listen((_, old) => old && gate.changed.emit(old.user))
    principals.changed.listen((row, old) => {
      if (old?.kind === 'user' && row?.uid !== old.uid) this.#erase(({ userUid }) => userUid === old.uid)
    })
    // After a crash between a user's deletion and that of their keys.
    this.#erase(({ user }) => !principals.user(user))
  }

  find(accessKeyId: string): AccessKey | undefined {
    const key = this.#table.get(accessKeyId)
    return key && this.#parts.principals.user(key.user)?.uid === key.userUid ? key : undefined
  }

  of(name: string): AccessKey[] {
    const { uid } = this.#parts.users.get(name)
    return newestFirst(this.#table.all().filter(({ userUid }) => userUid === uid))
  }

  create(name: string): Promise<AccessKey> {
    const { runtime, users } = this.#parts
    // Of the lengths that AWS's have, which some tools check.
    const accessKeyId = `SB${randomBytes(9).toString('hex').toUpperCase()}`
    return this.#table.update(accessKeyId, () => ({
      accessKeyId,
      secretAccessKey: randomBytes(30).toString('base64'),
      uid: runtime.ids.next(),
      user: name,
      userUid: users.get(name).uid,
      createdAt: isoTime(runtime.clock.now()),
    }))
  }

  async remove(name: string, accessKeyId: string): Promise<AccessKey> {
    const key = this.of(name).find((each) => each.accessKeyId === accessKeyId)
    // The id is not repeated, as it could be the secret in the wrong place.
    if (!key) throw new Refusal('unknown_access_key', `${quote(name)} has no access key of that id`)
    await this.#table.update(accessKeyId, () => undefined)
    return key
  }

  /** Such keys open nothing already, so one that stays is harmless. */
  #erase(isOrphan: (key: AccessKey) => boolean): void {
    for (const { accessKeyId } of this.#table.all().filter(isOrphan))
      this.#table.update(accessKeyId, () => undefined).catch(() => {})
  }
}
