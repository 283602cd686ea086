import { Document, visit } from 'yaml'
import type { JsonObject } from '../../common/json.js'
import type { Shape } from '../../common/schema-fields.js'
import { Slices } from '../../common/slices.js'
import { printable } from '../../common/text.js'
import type { Services } from '../api.js'
import { type AnyRegister, loadNamed } from './names.js'
import { RESOURCES } from './resources.js'
import { exported } from './secrets.js'

export type Setup = Record<string, JsonObject[] | JsonObject | null>

const HEAD = '# The set-up of a Signalbox server, for "signalbox apply". It has no secrets: a backup has those.\n'

export async function exportSetup(services: Services): Promise<Setup> {
  const setup: Setup = {}
  const variables = new Set<string>()
  const slices = new Slices()
  for (const resource of RESOURCES) {
    const { section, kind, key, schema } = resource
    const entries: JsonObject[] = []
    for (const { name, entry, isListed } of await loadNamed(resource, resource.open(services) as AnyRegister)) {
      if (slices.isOver) await slices.next()
      if (isListed)
        entries.push(exported(key ? { ...entry, [key]: name } : entry, schema as Shape, `${kind} ${name}`, variables))
    }
    setup[section] = key ? entries : (entries[0] ?? null)
  }
  return setup
}

export async function yamlOf(setup: Setup): Promise<string> {
  const pieces = [HEAD]
  const slices = new Slices()
  for (const [section, entries] of Object.entries(setup)) {
    const list = Array.isArray(entries) ? entries : []
    pieces.push(list.length > 0 ? `\n${section}:\n` : `\n${written({ [section]: entries })}`)
    for (const entry of list) {
      if (slices.isOver) await slices.next()
      // Under its section, whose line is then cut off, so that it is indented as in the whole.
      pieces.push(written({ [section]: [entry] }).slice(section.length + 2))
    }
  }
  return pieces.join('')
}

function written(value: object): string {
  // What an older YAML would read as something else, such as `no` or `07:30`, is quoted too.
  const document = new Document(value, { compat: 'yaml-1.1', aliasDuplicateObjects: false })
  // What a terminal would obey is escaped, which works only in double quotes.
  visit(document, {
    Scalar(_key, scalar) {
      const text = String(scalar.value).replaceAll('\n', '')
      if (printable(text) !== text) scalar.type = 'QUOTE_DOUBLE'
    },
  })
  return document.toString({ lineWidth: 0, doubleQuotedAsJSON: true }).split('\n').map(printable).join('\n')
}
