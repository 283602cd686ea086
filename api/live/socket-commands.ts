import type { Socket } from 'socket.io'
import type { Actor } from '../../access/actors.js'
import type { Cancel } from '../../common/clock.js'
import { checkJson, isObject } from '../../common/json.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import { checker } from '../../common/validation.js'
import { type Command, commandView, isOpen } from '../../router/commands/command.js'
import { COMMAND_FIELDS } from '../../router/commands/options.js'
import { maySee } from '../../router/commands/rules/role-rules.js'
import { textOf } from '../../router/dialects/dialect.js'
import { confirmAuthority } from '../../runtime/nodes.js'
import type { Services } from '../api.js'
import { refusalOf } from '../errors.js'

const checkRequest = checker(Closed({ deviceId: Type.String(), ...COMMAND_FIELDS }))
/** A late result can follow a failure, so a socket goes on following those; but only so many. */
const MAX_FOLLOWED = 10_000

/** The event `command`, and the `command:status` events that follow it. */
export function serveCommands(
  socket: Socket,
  currentActor: () => Actor | undefined,
  { runtime, commands, followers, audit }: Services,
): void {
  const following = new Set<Cancel>()
  const unfollow = (cancel: Cancel): void => {
    cancel()
    following.delete(cancel)
  }

  function follow(first: Command): void {
    const cancel = followers.follow(first, (command) => {
      const actor = currentActor()
      if (command && actor && maySee(actor, command)) socket.emit('command:status', commandView(command))
      const mayChange = command && (isOpen(command) || ['timeout', 'no_result'].includes(command.failure?.code ?? ''))
      if (!mayChange) unfollow(cancel)
    })
    following.add(cancel)
    const [oldest = cancel] = following
    if (following.size > MAX_FOLLOWED) unfollow(oldest)
    if (!socket.connected || !isOpen(first)) unfollow(cancel)
  }

  socket.on('command', async (...args: unknown[]) => {
    const callback = typeof args.at(-1) === 'function' ? (args.pop() as (reply: object) => void) : undefined
    const actor = currentActor()
    if (!actor) return
    try {
      await confirmAuthority(runtime.nodes, { onlyCommits: true })
      if (!currentActor()) return
      checkJson(args[0], runtime.limits.maxJsonDepth)
      // Through JSON and back, since Socket.IO also carries binary values, which would not be stored as they came.
      const { deviceId, ...order } = checkRequest(JSON.parse(JSON.stringify(args[0] ?? {})))
      const command = await commands.send(actor, deviceId, order)
      callback?.(commandView(command))
      socket.emit('command:status', commandView(command))
      follow(command)
    } catch (error) {
      const reply = { error: refusalOf(error, runtime).toJSON() }
      const target = (isObject(args[0]) && textOf(args[0].deviceId)) || ''
      await audit.refused({ actor: actor.name, action: 'command.send', target }, reply.error)
      if (callback) callback(reply)
      else socket.emit('command:error', reply)
    }
  })
  socket.on('disconnect', () => following.forEach(unfollow))
}
