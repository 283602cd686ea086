import { readFileSync } from 'node:fs'
import { rootCertificates } from 'node:tls'
import type { Command } from 'commander'
import { ApiClient } from '../../common/api-client.js'
import { messageOf, SetupError, systemCodeOf } from '../../common/errors.js'
import { decodeText, quote } from '../../common/text.js'
import { adminTokenFile, readServerFile, type ServerFile } from '../../server/server-file.js'
import { readEnvironment } from '../../server/settings/environment.js'
import { resolveSettings, tidy } from '../../server/settings/resolve.js'

export interface ClientOptions {
  url?: string
  token?: string
  ca?: string
  dataDir?: string
  json?: boolean
}

/** A subcommand that talks to a running server. */
export function clientCommand(parent: Command, usage: string, description: string, ...examples: string[]): Command {
  const lines = examples.map((example) => `  signalbox ${example}`).join('\n')
  return parent
    .command(usage)
    .description(description)
    .optionsGroup('Finding the server:')
    .option('--data-dir <path>', 'The data folder of a server on this machine (default: ./data)')
    .option('--url <url>', 'Or its address (SIGNALBOX_URL)')
    .option('--token <token>', "A user's token (SIGNALBOX_TOKEN)")
    .option('--ca <file>', 'The CA to trust for https (SIGNALBOX_CA)')
    .optionsGroup('Options:')
    .option('--json', 'Print JSON, for scripts')
    .addHelpText('after', `\nExamples:\n${lines}`)
}

export function readTextFile(file: string): string {
  try {
    return decodeText(readFileSync(file))
  } catch (error) {
    throw new SetupError(`Cannot read ${file}: ${messageOf(error)}`)
  }
}

export function dataDirOf({ dataDir }: ClientOptions): string {
  return resolveSettings({ dataDir }, { SIGNALBOX_DATA_DIR: readEnvironment().SIGNALBOX_DATA_DIR }).dataDir
}

export function localServer(dataDir: string): ServerFile {
  try {
    return readServerFile(dataDir)
  } catch (error) {
    if (systemCodeOf(error) === 'EACCES')
      throw new SetupError(`This user may not read ${dataDir}. Run as the server's user, or give --url and --token`)
    throw new SetupError(
      `No server is running on the data folder ${dataDir}. Start one, or give --data-dir, or --url and --token`,
    )
  }
}

export function localClient({ url, caPem }: ServerFile, token?: string): ApiClient {
  const tokenAdvice = 'If the admin token is lost, "signalbox admin-token reset" makes a new one'
  return new ApiClient({ url, token, ca: [caPem, ...rootCertificates].join('\n'), tokenAdvice })
}

export function connect(options: ClientOptions): ApiClient {
  const variables = readEnvironment()
  // Naming a data folder outweighs an address that is only in the environment.
  const inherited = options.dataDir ? {} : variables
  const url = tidy(options.url) ?? tidy(inherited.SIGNALBOX_URL)
  const token = tidy(options.token) ?? tidy(inherited.SIGNALBOX_TOKEN)
  if (token && !/^[!-~]+$/.test(token)) throw new SetupError('The token has a space or a character that no token has')
  if (!url) {
    const dataDir = dataDirOf(options)
    return localClient(localServer(dataDir), token ?? readTextFile(adminTokenFile(dataDir)).trim())
  }
  // The local admin token is never sent to an address that someone typed.
  if (!token) throw new SetupError('With --url, give --token too, or set SIGNALBOX_TOKEN')
  const ca = tidy(options.ca) ?? tidy(variables.SIGNALBOX_CA)
  return new ApiClient({
    url: readUrl(url),
    token,
    ca: ca && readTextFile(ca),
    tokenAdvice: "It must be a user's, not a device's",
  })
}

function readUrl(typed: string): string {
  const url = (typed.includes('://') ? typed : `http://${typed}`).replace(/\/(console|docs)\b.*$/, '')
  if (/^https?:/i.test(url) && URL.canParse(url)) return new URL(url).href.replace(/\/$/, '')
  throw new SetupError(
    `--url must be the server's http or https address, such as http://signalbox.lan:8080, not ${quote(typed)}`,
  )
}
