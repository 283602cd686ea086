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

/** In the order of the help. */
export const ALL_COMMANDS = [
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
]
