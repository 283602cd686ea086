import type { Command } from 'commander'
import type { Control } from '../../access/description.js'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import { type JsonObject, own } from '../../common/json.js'
import { readSettings } from '../client/arguments.js'
import { clientCommand, connect } from '../client/connect.js'
import { report, table } from '../client/output.js'
import { type SendOptions, send, withSendOptions } from './send.js'

export function addSet(program: Command): void {
  const command = clientCommand(
    program,
    'set',
    "Set a device's controls, and wait until it confirms them",
    'set pump power1=on',
    'set valve3 state=on --for 12m',
    'set shed-lamp state=on brightness=120',
    'set --group valves state=off',
    'set pump',
  )
    .argument('<target>', 'A device, several with commas between them, or with --group a group')
    .argument('[settings...]', "control=value, or a button's name. With none, the device's controls are listed")
  withSendOptions(command).action((target: string, words: string[], options: SendOptions) =>
    words.length > 0 ? send(target, 'set', readSettings(words), options) : list(target, options),
  )
}

async function list(id: string, options: SendOptions): Promise<void> {
  if (options.group || id.includes(',')) throw new SetupError('Give a control and its value, such as state=on')
  const device = await connect(options).call<{ controls?: Record<string, Control>; state: JsonObject }>(
    'GET',
    path`/devices/${id}`,
  )
  const { controls = {}, state } = device
  const { rangeOf } = await import('../../router/described/values.js')
  const rows = Object.entries(controls).map(([name, control]) => {
    const value = own(state, name)
    const shown = typeof value === 'boolean' ? (value ? 'on' : 'off') : String(value ?? 'not known')
    return [name, control.stateTopic === undefined ? 'never reported' : shown, rangeOf(control)]
  })
  report(options, controls, () => table(['CONTROL', 'NOW', 'TAKES'], rows, `No control of ${id} is known`))
}
