import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import { type Command, type Control, type Device, isObject, type Json } from '../../client/records'
import { link } from '../../client/route'
import { Badge, Time } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { own, wordFor } from '../devices/readings'

const ENDED = ['completed', 'failed', 'expired', 'cancelled']

export function isPending(command: Command | undefined): boolean {
  return command !== undefined && !ENDED.includes(command.status)
}

/** What the device reports once it has taken a value. */
export function reportOf({ states }: Control, value: Json | undefined): Json | undefined {
  const mapped = own(states, String(value))
  return mapped === undefined ? value : mapped
}

interface Props {
  device: Device
  name: string
  control: Control
  command: Command
  mayCancel: boolean
}

/** Short, since a second line would move the controls below. */
function waitsFor({ status, attempts }: Command, { online }: Device): string {
  if (status === 'awaiting_approval') return 'needs approval'
  if (status === 'executing') return 'is under way'
  if (status === 'queued' && !online) return 'waits: offline'
  return attempts > 0 ? 'was sent' : 'waits'
}

/** What came of the last command that set a control. It claims no more than the device has said. */
export function Outcome({ device, name, control, command, mayCancel }: Props): VNode | null {
  const { commandId, status, response, failure, payload, timeline } = command
  const wanted = own(payload, name)
  const what = control.type === 'button' ? 'The press' : `“${wordFor(wanted, control.unit)}”`
  const line = (word: string, text: string): VNode => (
    <>
      <a href={link('commands', commandId)}>
        <Badge status={word} />
      </a>
      <span>
        {text}
        {!isPending(command) && (
          <>
            {' · '}
            <Time at={timeline.at(-1)?.timestamp} />
          </>
        )}
      </span>
    </>
  )
  if (isPending(command))
    return (
      <>
        {line('pending', `${what} ${waitsFor(command, device)}`)}
        {mayCancel && status !== 'executing' && (
          <Button onClick={() => call('DELETE', path`/commands/${commandId}`)}>
            {command.attempts > 0 ? 'Give up' : 'Cancel'}
          </Button>
        )}
      </>
    )
  if (status === 'cancelled')
    return command.attempts > 0
      ? line('unconfirmed', `${what} was sent, and then given up`)
      : line('cancelled', `${what} was not sent`)
  if (status === 'expired')
    return line('failed', `${what} did not reach the device in time, and will not be sent later`)
  if (status === 'failed') return line('failed', `${what}: ${failure?.message}`)
  const by = isObject(response) ? response.confirmedBy : undefined
  if (!by || by === 'none' || (!control.stateTopic && by !== 'answer'))
    return line('unconfirmed', `${what} was sent, but nothing reports whether it took effect`)
  // Something else has changed it since, such as a button on the wall.
  const [now, then] = [own(device.state, name), reportOf(control, wanted)]
  const isOver = control.type === 'switch' && typeof now === 'boolean' && now !== then
  return isOver ? null : line('confirmed', what)
}
