import { indexAudit } from '../access/audit.js'
import { BROKER_MIGRATIONS } from '../broker/migrations.js'
import { type Migration, removalOf } from '../persistence/migrations.js'
import { indexCommands } from '../router/commands/command-index.js'

/** What the nodes of format 2 kept for each other, and could leave behind at a crash. */
const NODE_MARKS = ['client-node/', 'committed/', 'retained-sweep/'].map((prefix) => removalOf(prefix, 3))

export const MIGRATIONS: readonly Migration[] = [...BROKER_MIGRATIONS, indexCommands, indexAudit, ...NODE_MARKS]
