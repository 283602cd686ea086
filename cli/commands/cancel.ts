import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report } from '../client/output.js'
import { follow } from './send.js'

interface Cancelled {
  commandId: string
  followUpId?: string
  endsAt?: string | null
}

export function addCancel(program: Command): void {
  clientCommand(program, 'cancel <id>', 'Cancel a command, or end a timed one now', 'cancel cmd_0mgk3…').action(cancel)
}

async function cancel(id: string, options: ClientOptions): Promise<void> {
  const api = connect(options)
  const command = await api.call<Cancelled>('DELETE', path`/commands/${id}`)
  if (!command.endsAt) return report(options, command, () => [`Cancelled ${command.commandId}`])
  // It has ended only once the device says so.
  return follow(api, await api.call('GET', path`/commands/${command.followUpId ?? ''}`), { ...options, wait: true })
}
