import type { Actors } from '../../access/actors.js'
import { groupName } from '../../access/devices.js'
import { jsonBytes } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import type { Change } from '../../persistence/change.js'
import type { Actions } from '../actions/actions.js'
import { answerable } from '../commands/command.js'
import type { Queues } from '../commands/queues.js'
import { valueAt } from '../conditions.js'
import type { Finding, Watch } from '../watches/watch.js'
import type { Firings } from './firings.js'
import { isGated, type Reaction } from './reaction.js'

interface Parts {
  actors: Actors
  actions: Actions
  queues: Queues
  firings: Firings
}

/** The watch of a reaction whose `when` names a device or a group. */
export function deviceWatchOf({ actors, actions, queues, firings }: Parts, reaction: Reaction): Watch {
  const { deviceId, group, condition, offline, online, for: seconds = 0 } = reaction.when
  const stage = async (change: Change, finding: Finding, isTrue: boolean): Promise<void> => {
    const { deviceId: id, since, fields, isEcho } = finding
    // A creator who is gone is left to fail at the firing, where that is shown, and so is one who has lost a named device.
    const creator = actors.behind(reaction.creator)
    if (isTrue && group !== undefined && creator && !creator.role?.sees(id)) return
    const body = condition ? fields : { online: online === true, since: isoTime(since) }
    // The name under which a cooldown is remembered. Nothing is published there.
    const heard = { topic: `$signalbox/devices/${id}`, payload: jsonBytes(body) }
    // With a `for`, the way round is as slow as its user has asked for.
    const isLoop = isEcho && seconds === 0 && !reaction.action.webhook
    await firings.stage(change, { reaction, heard, isTrue, aboutDevice: id, isLoop })
  }
  return {
    id: reaction.memoryId,
    deviceIds: deviceId === undefined ? undefined : [deviceId],
    group: group === undefined ? undefined : groupName(group),
    when: { condition: condition as Watch['when']['condition'], offline, online },
    seconds,
    isEcho: (id) =>
      actions.makesCommands(reaction.action) &&
      answerable(queues.held(id)).some(
        ({ source, payload }) => source?.reactionId && valueAt(payload, condition?.field ?? '') !== undefined,
      ),
    onFire: (change, finding) => stage(change, finding, true),
    onClear: (change, finding) => (isGated(reaction) ? stage(change, finding, false) : undefined),
  }
}
