import { indexAudit } from '../access/audit.js'
import { BROKER_MIGRATIONS } from '../broker/migrations.js'
import type { Migration } from '../persistence/migrations.js'
import { indexCommands } from '../router/commands/command-index.js'

export const MIGRATIONS: readonly Migration[] = [...BROKER_MIGRATIONS, indexCommands, indexAudit]
