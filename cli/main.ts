#!/usr/bin/env node
import { Command } from 'commander'
import { ApiError } from '../common/api-client.js'
import { isRefusal, messageOf, SetupError, systemCodeOf } from '../common/errors.js'
import { printable } from '../common/text.js'
import { VERSION } from '../common/version.js'
import { addServe } from './commands/serve.js'

const program = new Command('signalbox')
  .description('An MQTT broker with a command router built in')
  .version(VERSION)
  .addHelpText(
    'after',
    '\nExamples:\n  signalbox demo\n  signalbox device add hubble --dialect neo\n  signalbox send hubble gpio.write pin=led value=true',
  )
// A server would keep the other commands in memory for years.
const commands = process.argv[2] === 'serve' ? [addServe] : (await import('./all-commands.js')).ALL_COMMANDS
for (const add of commands) add(program)

// The reader has seen enough, as with "| head". A service outlives the reader of its log.
process.stdout.on('error', (error) => {
  if (systemCodeOf(error) === 'EPIPE' && !['serve', 'agent'].includes(program.args[0] ?? '')) process.exit()
})

try {
  await program.parseAsync()
} catch (error) {
  const isExpected = error instanceof SetupError || isRefusal(error) || systemCodeOf(error)?.startsWith('E')
  console.error(isExpected ? `signalbox: ${printable(messageOf(error))}` : error)
  if (process.argv.includes('--json')) {
    console.log(
      JSON.stringify({ error: error instanceof ApiError ? error.body : { code: 'failed', message: messageOf(error) } }),
    )
  }
  process.exitCode = 1
}
