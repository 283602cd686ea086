import { setFlagsFromString } from 'node:v8'
import type { Command } from 'commander'
import { readEnvironment } from '../../server/settings/environment.js'
import { stopSignal } from '../stop-signal.js'

// Speed matters less here than a small Pi's memory. Left alone, V8 takes 35 MB more under a run of commands.
const SMALL_HEAP = ['--semi-space-growth-factor=1', '--optimize-for-size', '--no-opt', '--no-maglev', '--no-sparkplug']

const HELP = `
Each option may also be a variable (SIGNALBOX_URL, SIGNALBOX_STATE_DIR, …) or a
field of the config file, in that order. docs/agent.md describes the file.

Examples:
  signalbox agent --simulate --url mqtt://localhost --id hubble --token <token>
  signalbox agent --config agent.json --url mqtts://signalbox.lan --id hubble \\
    --cert hubble.crt --key hubble.key --ca ca.pem`

export function addAgent(program: Command): void {
  program
    .command('agent')
    .description("Drive a Raspberry Pi's pins and LED matrix, as a neo device")
    .option('--url <url>', 'The server, such as mqtts://signalbox.lan:8883')
    .option('--id <id>', "The device's id")
    .option('--token <token>', "The device's token")
    .option('--cert <path>', "The device's certificate, instead of a token")
    .option('--key <path>', "That certificate's key")
    .option('--ca <path>', "The CA of the server's certificate")
    .option('--config <path>', 'A JSON file that names the pins and the matrix')
    .option('--simulate [true|false]', 'Draw the pins and the matrix in the terminal instead')
    .option('--signing-key <path>', "Obey only commands signed with this key of the server's")
    .option('--state-dir <path>', 'Where it remembers commands (default: ./agent-state)')
    .addHelpText('after', HELP)
    .action(runAgent)
}

async function runAgent(flags: Record<string, unknown>): Promise<void> {
  for (const flag of SMALL_HEAP) setFlagsFromString(flag)
  const { stopped } = stopSignal()
  // Unhandled, these end the process with its outputs as they are. A closed SSH session sends the first.
  const hungUp = new Promise<void>((resolve) => process.on('SIGHUP', () => resolve()).on('SIGQUIT', () => resolve()))
  const { resolveConfig } = await import('../../agent/config/options.js')
  const config = resolveConfig(flags, readEnvironment())
  const { startAgent } = await import('../../agent/agent.js')
  // A log that nobody reads any more is no reason to drop the pins.
  process.stdout.on('error', () => {})
  const agent = await startAgent(config)
  const fault = await Promise.race([stopped, hungUp, agent.failed])
  await agent.stop()
  if (fault) throw fault
}
