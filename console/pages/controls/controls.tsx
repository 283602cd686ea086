import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { me, path, postOnce, withQuery } from '../../client/api'
import { reloadAll } from '../../client/live'
import type { Command, Control, Device, Scalar } from '../../client/records'
import { isOperator, mayCommand, ruleFor } from '../../client/rights'
import { useLoad } from '../../client/use-load'
import { Badge } from '../../ui/basics'
import { Countdown, StopNow } from '../commands/running'
import { own, wordFor } from '../devices/readings'
import { ForAWhile } from './for-a-while'
import { Input } from './inputs'
import { isPending, Outcome } from './outcome'

/** A switch that is flipped for a device that is away must not move anything an hour later. An approver needs longer. */
const EXPIRY_SECONDS = 30
const MOST_COMMANDS = 100

/** The latest `set` commands, whoever sent them: of one device, or of all that the user sees. */
export function useSetCommands(deviceId?: string): Command[] {
  const route = withQuery('/commands', { deviceId, type: 'set', limit: MOST_COMMANDS })
  return useLoad<Command[]>(route, { commands: true }).body ?? []
}

interface RowProps {
  device: Device
  name: string
  control: Control
  /** The newest that sets it. */
  listed: Command | undefined
  /** The one that is owed to it. */
  followUp: Command | undefined
}

/** On a busy server the list may have moved on before this page's own command has ended. */
function Follow({ commandId, onNews }: { commandId: string; onNews(command: Command): void }): null {
  const { body } = useLoad<Command>(path`/commands/${commandId}`, { commands: commandId })
  useEffect(() => body && onNews(body), [body])
  return null
}

function ControlRow({ device, name, control, listed, followUp }: RowProps): VNode {
  const [sent, setSent] = useState<Command>()
  const [refusal, setRefusal] = useState('')
  const [isAskingHowLong, askHowLong] = useState(false)
  const rule = ruleFor('set')
  const maySet = mayCommand(device, 'set') && (rule?.fields?.includes(name) ?? true)
  const most = Math.min(control.max ?? Infinity, own(rule?.maxValue, name) ?? Infinity)
  const { label = name, unit } = control
  const value = own(device.state, name)
  const isSwitch = control.type === 'switch'
  const send = async (wanted: Scalar, seconds?: number): Promise<void> => {
    setRefusal('')
    const options = { for: seconds, expireAfter: rule?.requireApproval ? undefined : EXPIRY_SECONDS }
    setSent(await postOnce<Command>(path`/devices/${device.id}/commands/set`, { [name]: wanted, options }))
  }
  const set = async (wanted: Scalar): Promise<void> => {
    if (isSwitch && wanted === true && rule?.requireFor) return askHowLong(true)
    await send(wanted).catch(({ message }) => setRefusal(message))
    reloadAll()
  }
  const command = sent && !(listed && listed.commandId > sent.commandId) ? sent : listed
  const onNews = (news: Command): void => setSent((last) => (last?.commandId === news.commandId ? news : last))
  return (
    <div class="control">
      <span title={name}>{label}</span>
      <div class="value">
        {maySet && isSwitch && (
          <button type="button" class="quiet" aria-label={`${label} for a time`} onClick={() => askHowLong(true)}>
            For…
          </button>
        )}
        {maySet ? (
          <Input
            control={most < Infinity ? { ...control, max: most } : control}
            wanted={isPending(command) ? own(command?.payload, name) : undefined}
            {...{ label, value, set }}
          />
        ) : typeof value === 'boolean' ? (
          <Badge status={wordFor(value)} />
        ) : (
          (value ?? null) !== null && wordFor(value, unit)
        )}
      </div>
      <div class="outcome" role="status">
        {followUp && (
          <div class="countdown">
            <Countdown followUp={followUp} words={`“${wordFor(own(followUp.payload, name), unit)}”`} />
            {maySet && <StopNow followUp={followUp} />}
          </div>
        )}
        {refusal ? (
          <>
            <Badge status="failed" /> <span>{refusal}</span>
          </>
        ) : (
          command &&
          !(followUp && command.status === 'completed') && (
            <Outcome
              {...{ device, name, control, command }}
              mayCancel={isOperator() || command.createdBy === me.value?.name}
            />
          )
        )}
      </div>
      {isAskingHowLong && (
        <ForAWhile label={label} mostSeconds={rule?.maxValue?.for} send={send} onClose={() => askHowLong(false)} />
      )}
      {sent && isPending(sent) && <Follow commandId={sent.commandId} onNews={onNews} />}
    </div>
  )
}

/** A device's controls. With `hasSettings`, those that only configure it are folded away below. */
export function Controls({
  device,
  commands,
  running,
  hasSettings,
}: {
  device: Device
  commands: Command[]
  running: Command[]
  hasSettings?: boolean
}): VNode {
  const sets = (name: string) => (command: Command) =>
    command.deviceId === device.id && command.type === 'set' && Object.hasOwn(command.payload, name)
  const settled = commands.filter((command) => !isForLater(command))
  const rows = (isSetting: boolean): VNode[] =>
    Object.entries(device.controls ?? {})
      .filter(([, { category }]) => Boolean(category) === isSetting)
      .map(([name, control]) => (
        <ControlRow
          key={name}
          {...{ device, name, control }}
          listed={settled.find(sets(name))}
          followUp={running.find(sets(name))}
        />
      ))
  const settings = hasSettings ? rows(true) : []
  return (
    <div class="controls">
      {rows(false)}
      {settings.length > 0 && (
        <details>
          <summary>Settings</summary>
          <div>{settings}</div>
        </details>
      )}
    </div>
  )
}

/** One that waits for its time would block the control until then. A follow-up that was not needed tells nothing. */
function isForLater(command: Command): boolean {
  const { scheduledTime } = command.options
  if (command.follows) return isPending(command) || command.status === 'cancelled'
  return typeof scheduledTime === 'string' && Date.parse(scheduledTime) > Date.now()
}
