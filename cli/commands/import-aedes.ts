import type { Command } from 'commander'
import type { AedesImportResult } from '../../broker/import/deployment.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { checkLoginIn } from '../client/login-url.js'
import { report } from '../client/output.js'

const OMISSIONS_SHOWN = 100

interface Options extends ClientOptions {
  owner: string
  dryRun?: boolean
}

export function addAedesImport(parent: Command): void {
  clientCommand(
    parent,
    'aedes <redis-url>',
    'Import the retained messages and sessions of an Aedes broker from its Redis, which is only read',
    'import aedes redis://localhost:6379 --owner fleet --dry-run',
  )
    .requiredOption('--owner <user>', "The user that gets the sessions whose client id is not a device's")
    .option('--dry-run', 'Only tell what would be imported')
    .action(async (url: string, options: Options) => {
      const { owner, dryRun = false } = options
      checkLoginIn(url)
      const server = connect(options)
      // Loaded here, so that no other command pays for it.
      const { readAedes } = await import('../../broker/import/read-aedes.js')
      const { notCarriedOver: unread, ...found } = await readAedes(url)
      const result = await server.call<AedesImportResult>('POST', '/import/aedes', { owner, dryRun, ...found })
      const summary = { dryRun, ...result, notCarriedOver: [...unread, ...result.notCarriedOver] }
      report(options, summary, () => describe(summary, dryRun))
    })
}

function describe(result: AedesImportResult, dryRun: boolean): string[] {
  const { retained, sessions, subscriptions, queuedMessages, notCarriedOver } = result
  const done = dryRun ? 'to be imported' : 'imported'
  const more = notCarriedOver.length - OMISSIONS_SHOWN
  return [
    `Retained messages: ${retained.copied} ${done}, ${retained.kept} already there`,
    `Sessions: ${sessions.created} ${done}, ${sessions.extended} with additions, ${sessions.unchanged} already there`,
    `Subscriptions: ${subscriptions} ${done}`,
    `Queued messages: ${queuedMessages} ${done}`,
    ...(notCarriedOver.length > 0 ? ['', 'Not carried over:'] : []),
    ...notCarriedOver.slice(0, OMISSIONS_SHOWN).map(({ what, reason }) => `  ${what}: ${reason}`),
    ...(more > 0 ? [`  and ${more} more, which --json lists`] : []),
    ...(dryRun ? ['', 'This was a dry run: nothing was changed.'] : []),
  ]
}
