import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import type { JsonObject } from '../../common/json.js'
import { FIELDS_HELP, readFields } from '../client/arguments.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { printJson, report } from '../client/output.js'

interface ShadowOptions extends ClientOptions {
  name?: string
  reported?: boolean
}

interface Shadow {
  state: JsonObject
  version: number
}

function routeOf(thing: string, { name }: ShadowOptions): string {
  return name === undefined ? path`/things/${thing}/shadow` : path`/things/${thing}/shadow?name=${name}`
}

export function addShadow(program: Command): void {
  const shadow = program.command('shadow').description('Read and write device shadows')

  clientCommand(shadow, 'get <thing>', 'Show a shadow', 'shadow get hubble', 'shadow get pump --name limits')
    .option('--name <name>', 'A named shadow')
    .action(async (thing: string, options: ShadowOptions) => {
      const document = await connect(options).call<Shadow>('GET', routeOf(thing, options))
      printJson(options.json ? document : { version: document.version, ...document.state })
    })

  clientCommand(
    shadow,
    'set <thing>',
    "Change a shadow's desired state; null removes a key",
    'shadow set hubble pins.led=true',
  )
    .argument('<fields...>', `${FIELDS_HELP}. A whole {"state": …} document is sent as it is`)
    .option('--name <name>', 'A named shadow')
    .option('--reported', 'Change the reported state instead')
    .action(async (thing: string, words: string[], options: ShadowOptions) => {
      const fields = readFields(words)
      const isDocument = Object.keys(fields.state ?? {}).some((key) => key === 'desired' || key === 'reported')
      const body = isDocument ? fields : { state: { [options.reported ? 'reported' : 'desired']: fields } }
      const accepted = await connect(options).call<Shadow>('POST', routeOf(thing, options), body)
      report(options, accepted, () => [`The shadow of ${thing} is now at version ${accepted.version}`])
    })
}
