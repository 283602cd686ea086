import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import type { Finding } from '../../server/upkeep/doctor.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report } from '../client/output.js'

const HAS_PROBLEMS = 2

export function addDoctor(program: Command): void {
  clientCommand(program, 'doctor', 'Check a running server, and say what to do', 'doctor', 'doctor --dial 192.168.1.20')
    .option('--dial <names...>', "The names or addresses that devices dial, which the server's certificate must have")
    .action(async (options: ClientOptions & { dial?: string[] }) => {
      const names = options.dial?.join(',') ?? ''
      const findings = await connect(options).call<Finding[]>('GET', path`/doctor?time=${Date.now()}&names=${names}`)
      const count = findings.filter(({ ok }) => !ok).length
      report(options, findings, () => [
        ...findings.map(({ check, ok, message }) => `${ok ? 'ok     ' : 'PROBLEM'}  ${check.padEnd(11)}  ${message}`),
        count === 0 ? 'No problem was found.' : `${count} ${count === 1 ? 'problem was' : 'problems were'} found.`,
      ])
      if (count > 0) process.exitCode = HAS_PROBLEMS
    })
}
