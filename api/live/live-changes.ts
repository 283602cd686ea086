import type { Socket } from 'socket.io'
import type { Actor } from '../../access/actors.js'
import type { Cancel } from '../../common/clock.js'
import type { Action } from '../../router/actions/action.js'
import type { Command } from '../../router/commands/command.js'
import { maySee } from '../../router/commands/rules/role-rules.js'
import type { Services } from '../api.js'

const GATHER_MS = 200
const MAX_PER_KIND = 500

interface Watcher {
  actor: () => Actor | undefined
  changes: Record<string, Set<unknown>>
  isTruncated: boolean
}

/**
 * After `watch`, a socket gets the event `changes`: the ids of what has changed, by kind, and what platforms add. They
 * are gathered for a moment and narrowed to what the user may see at that time.
 */
export class LiveChanges {
  readonly #services: Services
  readonly #watchers = new Map<Socket, Watcher>()
  #stops: Cancel[] = []
  #isGathering = false

  constructor(services: Services) {
    this.#services = services
  }

  add(socket: Socket, actor: () => Actor | undefined): void {
    if (this.#watchers.size === 0) this.#listen()
    if (!this.#watchers.has(socket)) socket.on('disconnect', () => this.#remove(socket))
    this.#watchers.set(socket, { actor, changes: {}, isTruncated: false })
  }

  #remove(socket: Socket): void {
    this.#watchers.delete(socket)
    if (this.#watchers.size === 0) for (const stop of this.#stops.splice(0)) stop()
  }

  #listen(): void {
    const { deviceViews, followers, deviceEvents, schedules, reactions, actions, alertRecords } = this.#services
    const aboutDevice = (deviceId: string) => (actor: Actor) => actor.role?.sees(deviceId) ?? false
    const about = (owned: { creator: { name: string; uid: string }; action: Action }) => (actor: Actor) =>
      actions.maySee(actor, owned.creator, owned.action)
    this.#stops = [
      deviceViews.changed.listen((id) => this.#tell('devices', id, aboutDevice(id))),
      followers.followAll((command: Command) =>
        this.#tell('commands', command.commandId, (actor) => maySee(actor, command)),
      ),
      deviceEvents.listen((kind, item, deviceId) => this.#tell(kind, item, aboutDevice(deviceId))),
      schedules.changed.listen((schedule) => this.#tell('schedules', schedule.scheduleId, about(schedule))),
      alertRecords.latest.changed.listen(
        (alert) => alert && this.#tell('alerts', alert.alertId, (actor) => alertRecords.maySee(actor, alert)),
      ),
      reactions.changed.listen((reaction) =>
        this.#tell('reactions', reaction.reactionId, (actor) => reactions.maySee(actor, reaction)),
      ),
    ]
  }

  #tell(kind: string, item: unknown, isFor: (actor: Actor) => boolean): void {
    for (const watcher of this.#watchers.values()) {
      const items = watcher.changes[kind] ?? new Set()
      if (items.has(item) || (items.size >= MAX_PER_KIND && watcher.isTruncated)) continue
      const actor = watcher.actor()
      if (!actor || !isFor(actor)) continue
      if (items.size >= MAX_PER_KIND) watcher.isTruncated = true
      else watcher.changes[kind] = items.add(item)
      if (!this.#isGathering) this.#services.runtime.clock.after(GATHER_MS, () => this.#flush())
      this.#isGathering = true
    }
  }

  #flush(): void {
    this.#isGathering = false
    for (const [socket, watcher] of this.#watchers) {
      const lists = Object.entries(watcher.changes).map(([kind, items]) => [kind, [...items]])
      if (lists.length > 0) socket.emit('changes', { ...Object.fromEntries(lists), truncated: watcher.isTruncated })
      watcher.changes = {}
      watcher.isTruncated = false
    }
  }
}
