import type { Applied } from '../../api/setup/apply.js'
import type { Step } from '../../api/setup/plan.js'
import type { Difference } from '../../api/setup/secrets.js'
import type { Json } from '../../common/json.js'
import { quote } from '../../common/text.js'

const SIGNS = { create: '+', change: '~', delete: '-' }

export function stepLines({ action, kind, name, fields = [] }: Step): string[] {
  return [`${SIGNS[action]} ${kind.replaceAll('-', ' ')} ${quote(name)}`, ...fields.map(fieldLine)]
}

function fieldLine({ field, from, to, isSecret }: Difference): string {
  const shown = (value: Json | undefined): string => (value === undefined ? '(none)' : quote(value))
  return `    ${field}: ${isSecret ? 'a secret changes' : `${shown(from)} → ${shown(to)}`}`
}

export function credentialLines({ changes }: Applied): string[] {
  const made = changes.flatMap(({ kind, name, token, secret }) =>
    (token ?? secret) ? `  ${kind} ${quote(name)}: ${token ? `token ${token}` : `webhook secret ${secret}`}` : [],
  )
  return made.length > 0 ? ['', 'These were made now, and are shown this once:', ...made, ''] : []
}

export function summaryLine({ changes, unchanged, dryRun }: Applied): string {
  if (changes.length === 0)
    return `Nothing to change: the server matches the file's ${unchanged} ${unchanged === 1 ? 'entry' : 'entries'}.`
  const [added, changed, deleted] = Object.keys(SIGNS).map(
    (action) => changes.filter((step) => step.action === action).length,
  )
  return dryRun
    ? `Would add ${added}, change ${changed} and delete ${deleted}. This was a dry run: nothing was changed.`
    : `Added ${added}, changed ${changed} and deleted ${deleted}.`
}
