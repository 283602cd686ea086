import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { me, path, postOnce, withQuery } from '../../client/api'
import { reloadAll } from '../../client/live'
import type { Command, Control, Device, Scalar } from '../../client/records'
import { isOperator, mayCommand, ruleFor } from '../../client/rights'
import { useLoad } from '../../client/use-load'
import { Badge } from '../../ui/basics'
import { own, wordFor } from '../devices/readings'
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
}

/** On a busy server the list may have moved on before this page's own command has ended. */
function Follow({ commandId, onNews }: { commandId: string; onNews(command: Command): void }): null {
  const { body } = useLoad<Command>(path`/commands/${commandId}`, { commands: commandId })
  useEffect(() => body && onNews(body), [body])
  return null
}

function ControlRow({ device, name, control, listed }: RowProps): VNode {
  const [sent, setSent] = useState<Command>()
  const [refusal, setRefusal] = useState('')
  const rule = ruleFor('set')
  const maySet = mayCommand(device, 'set') && (rule?.fields?.includes(name) ?? true)
  const most = Math.min(control.max ?? Infinity, own(rule?.maxValue, name) ?? Infinity)
  const { label = name, unit } = control
  const value = own(device.state, name)
  const set = async (wanted: Scalar): Promise<void> => {
    setRefusal('')
    const body = { [name]: wanted, options: rule?.requireApproval ? {} : { expireAfter: EXPIRY_SECONDS } }
    await postOnce<Command>(path`/devices/${device.id}/commands/set`, body).then(setSent, ({ message }) =>
      setRefusal(message),
    )
    reloadAll()
  }
  const command = sent && !(listed && listed.commandId > sent.commandId) ? sent : listed
  const onNews = (news: Command): void => setSent((last) => (last?.commandId === news.commandId ? news : last))
  return (
    <div class="control">
      <span title={name}>{label}</span>
      <div class="value">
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
        {refusal ? (
          <>
            <Badge status="failed" /> <span>{refusal}</span>
          </>
        ) : (
          command && (
            <Outcome
              {...{ device, name, control, command }}
              mayCancel={isOperator() || command.createdBy === me.value?.name}
            />
          )
        )}
      </div>
      {sent && isPending(sent) && <Follow commandId={sent.commandId} onNews={onNews} />}
    </div>
  )
}

/** A device's controls. With `hasSettings`, those that only configure it are folded away below. */
export function Controls({
  device,
  commands,
  hasSettings,
}: {
  device: Device
  commands: Command[]
  hasSettings?: boolean
}): VNode {
  const its = commands.filter(({ deviceId, options }) => deviceId === device.id && !isForLater(options))
  const rows = (isSetting: boolean): VNode[] =>
    Object.entries(device.controls ?? {})
      .filter(([, { category }]) => Boolean(category) === isSetting)
      .map(([name, control]) => (
        <ControlRow
          key={name}
          {...{ device, name, control }}
          listed={its.find(({ payload }) => Object.hasOwn(payload, name))}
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

/** One that waits for its time would block the control until then. */
function isForLater({ scheduledTime }: Command['options']): boolean {
  return typeof scheduledTime === 'string' && Date.parse(scheduledTime) > Date.now()
}
