#!/usr/bin/env node
import { Command } from 'commander'
import { ApiError } from '../common/api-client.js'
import { isRefusal, messageOf, SetupError, systemCodeOf } from '../common/errors.js'
import { printable } from '../common/text.js'
import { VERSION } from '../common/version.js'
import { addAccessKey } from './commands/access-key.js'
import { addAgent } from './commands/agent.js'
import { addAlert } from './commands/alert.js'
import { addBackup } from './commands/backup.js'
import { addBatch } from './commands/batch.js'
import { addBridge } from './commands/bridge.js'
import { addCancel } from './commands/cancel.js'
import { addChannel } from './commands/channel.js'
import { addClient } from './commands/client.js'
import { addDemo } from './commands/demo.js'
import { addDevice } from './commands/device.js'
import { addDiscover } from './commands/discover.js'
import { addDoctor } from './commands/doctor.js'
import { addImport } from './commands/import.js'
import { addPub } from './commands/pub.js'
import { addReaction } from './commands/reaction.js'
import { addRepair } from './commands/repair.js'
import { addRole } from './commands/role.js'
import { addRunning } from './commands/running.js'
import { addSchedule } from './commands/schedule.js'
import { addSend } from './commands/send.js'
import { addServe } from './commands/serve.js'
import { addServerKey } from './commands/server-key.js'
import { addSet } from './commands/set.js'
import { addSetup } from './commands/setup.js'
import { addShadow } from './commands/shadow.js'
import { addSub } from './commands/sub.js'
import { addTemplate } from './commands/template.js'
import { addUser } from './commands/user.js'

const program = new Command('signalbox')
  .description('An MQTT broker with a command router built in')
  .version(VERSION)
  .addHelpText(
    'after',
    '\nExamples:\n  signalbox demo\n  signalbox device add hubble --dialect neo\n  signalbox send hubble gpio.write pin=led value=true',
  )
for (const add of [
  addServe,
  addDemo,
  addAgent,
  addDevice,
  addDiscover,
  addSend,
  addSet,
  addRunning,
  addCancel,
  addBatch,
  addShadow,
  addSchedule,
  addReaction,
  addAlert,
  addChannel,
  addPub,
  addSub,
  addClient,
  addUser,
  addRole,
  addAccessKey,
  addTemplate,
  addBridge,
  addSetup,
  addImport,
  addBackup,
  addRepair,
  addDoctor,
  addServerKey,
])
  add(program)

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
