import type { Control, Scalar } from '../../access/description.js'
import { own } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Command, ControlProgress } from '../commands/command.js'
import type { CommandEvent } from '../commands/lifecycle.js'
import { failed } from '../dialects/dialect.js'
import { controlOf } from './descriptions.js'
import type { Described, FirmwareAnswer } from './firmware.js'
import { confirms, isOnTheWay, isReportable, isSame } from './values.js'

/* What a device's messages prove about the commands that it has been sent. Those come oldest first. */

export type Verdict = [commandId: string, event: CommandEvent]

export interface ControlReport {
  name: string
  control: Control
  reported: Scalar
  /** The message was about something else, and only repeats this. */
  isRepeat?: boolean
}

function wantedBy({ controls, payload }: Command, name: string): Scalar | undefined {
  return controls && own(controls, name) ? (payload[name] as Scalar) : undefined
}

export function judgeReports(sent: Command[], reports: ControlReport[]): Verdict[] {
  const turns = reports.map((report) => confirmedBy(report, sent))
  return sent.flatMap((command): Verdict[] => {
    const { commandId } = command
    const isNews = reports.some(({ isRepeat }, index) => !isRepeat && turns[index]?.includes(command))
    const progress: [string, ControlProgress][] = []
    let isMoving = false
    for (const [index, { name, control, reported, isRepeat }] of reports.entries()) {
      const wanted = wantedBy(command, name)
      const before = command.controls?.[name]
      if (wanted === undefined || !before || !isReportable(control, wanted) || before.confirmedBy === 'answer') continue
      if (confirms(control, reported, wanted)) {
        if (turns[index]?.includes(command) && (isNews || !isRepeat)) progress.push([name, { confirmedBy: 'report' }])
        continue
      }
      const hasMoved = before.reported !== undefined && before.reported !== reported
      const moves = control.moving && (control.type === 'number' ? hasMoved : isOnTheWay(control, reported, wanted))
      const hasStopped = before.isMoving && !moves && control.type !== 'number'
      if (hasStopped || control.faults?.some((fault) => isSame(reported, fault)))
        return [
          [commandId, failed('error', undefined, `${name} did not get there: the device reported ${quote(reported)}`)],
        ]
      if (moves || before.reported !== reported) progress.push([name, { reported, isMoving: moves || undefined }])
      isMoving ||= moves === true
    }
    if (progress.length === 0) return []
    return [[commandId, { kind: 'evidence', controls: Object.fromEntries(progress), isMoving }]]
  })
}

/** Of on, off and on again, the first report of "on" is not for the third. */
function confirmedBy({ name, control, reported }: ControlReport, sent: Command[]): Command[] {
  const waiting = sent.filter((each) => wantedBy(each, name) !== undefined && !each.controls?.[name]?.confirmedBy)
  const fits = waiting.map((command) => confirms(control, reported, wantedBy(command, name) as Scalar))
  const first = fits.indexOf(true)
  const end = fits.indexOf(false, first)
  return first === -1 ? [] : waiting.slice(first, end === -1 ? undefined : end)
}

/** For a command that has just been delivered to firmware which says nothing when nothing changes. */
export function judgeSilence(
  device: Described,
  commandId: string,
  sent: Command[],
  lastReported: (control: string) => Scalar | undefined,
): Verdict[] {
  const command = sent.find((each) => each.commandId === commandId)
  // By its next attempt, a report of the command before it would have come.
  if (command?.isInDoubt && command.attempts === 1) return []
  const unchanged = Object.entries(command?.controls ?? {}).flatMap(([name, { confirmedBy }]) => {
    const [control, reported, wanted] = [controlOf(device, name), lastReported(name), command?.payload[name] as Scalar]
    if (confirmedBy || !control?.silentIfUnchanged || reported === undefined) return []
    // The report of another command may be on its way.
    const isInDoubt = sent.some((other) => (wantedBy(other, name) ?? wanted) !== wanted)
    return !isInDoubt && confirms(control, reported, wanted) ? [[name, { confirmedBy: 'unchanged' }] as const] : []
  })
  return unchanged.length > 0 ? [[commandId, { kind: 'evidence', controls: Object.fromEntries(unchanged) }]] : []
}

/** `name` is the control whose request it answers. */
export function judgeAnswer(device: Described, command: Command, answer: FirmwareAnswer, name?: string): Verdict[] {
  const { commandId } = command
  const { error, data } = answer
  if (error !== undefined) return [[commandId, failed('error', data, error)]]
  if (!command.controls)
    return [[commandId, { kind: 'succeeded', status: 'answered', data: { ...data, confirmedBy: 'answer' } }]]
  const [control, wanted] = name === undefined ? [] : [controlOf(device, name), wantedBy(command, name)]
  if (name === undefined || !control || wanted === undefined) return []
  // What takes time has only begun.
  if (control.moving && isReportable(control, wanted))
    return [[commandId, { kind: 'acknowledged', status: 'accepted' }]]
  return [[commandId, { kind: 'evidence', controls: { [name]: { confirmedBy: 'answer' } } }]]
}
