import type { Command } from 'commander'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { localTime, report, table } from '../client/output.js'

interface FollowUp {
  follows: string
  deviceId: string
  type: string
  payload: object
  dueAt: string
  attempts: number
  overdue: boolean
}

export function addRunning(program: Command): void {
  clientCommand(program, 'running', 'List the timed commands that may be running', 'running').action(list)
}

async function list(options: ClientOptions): Promise<void> {
  const followUps = await connect(options).list<FollowUp>('/commands?running=true&')
  const rows = followUps.map(({ follows, deviceId, type, payload, dueAt, attempts, overdue }) => [
    follows,
    deviceId,
    `${type} ${JSON.stringify(payload)}`,
    localTime(dueAt),
    overdue ? 'overdue' : attempts > 0 ? 'ending' : 'timed',
  ])
  report(options, followUps, () => table(['ID', 'DEVICE', 'ENDS WITH', 'AT', 'STATUS'], rows, 'Nothing is running'))
}
