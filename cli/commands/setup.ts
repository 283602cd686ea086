import { buffer } from 'node:stream/consumers'
import type { Command } from 'commander'
import type { Applied, Wish } from '../../api/setup/apply.js'
import type { Remark } from '../../api/setup/plan.js'
import { type ApiClient, ApiError } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import type { Shape } from '../../common/schema-fields.js'
import { decodeText, printable } from '../../common/text.js'
import { type ClientOptions, clientCommand, connect, readTextFile } from '../client/connect.js'
import { printJson, report } from '../client/output.js'
import { isAgreed } from '../client/question.js'
import { credentialLines, stepLines, summaryLine } from '../setup/difference.js'
import type { SetupFile } from '../setup/setup-file.js'

const ERRORS_SHOWN = 50
/** A shorter value is no secret, and hiding it would garble the text around it. */
const SHORTEST_SECRET = 6

interface Options extends ClientOptions {
  dryRun?: boolean
  prune?: boolean
  yes?: boolean
}

type Located = { line?: number | undefined; message: string }

export function addSetup(program: Command): void {
  clientCommand(
    program,
    'export',
    'Print the set-up as YAML: devices, users, schedules and all else that "apply" takes, with no secrets',
    'export > signalbox.yaml',
    'export --schema > signalbox.schema.json',
  )
    .option('--schema', "Print the file's JSON Schema instead, for an editor")
    .action(async (options: ClientOptions & { schema?: boolean }) => {
      const server = connect(options)
      if (options.schema || options.json)
        printJson(await server.call('GET', options.schema ? '/setup/schema' : '/setup?format=json'))
      else process.stdout.write(await buffer(await server.open('GET', '/setup')))
    })

  clientCommand(
    program,
    'apply <file>',
    'Make the server match a set-up file, all or nothing, and print the difference. "-" is standard input',
    'apply signalbox.yaml --dry-run',
    'apply signalbox.yaml --prune',
  )
    .option('--dry-run', 'Print the difference, and change nothing')
    .option('--prune', "Delete what the file's sections lack. It lists that, and asks")
    .option('--yes', 'Delete without asking')
    .action(apply)
}

async function apply(path: string, options: Options): Promise<void> {
  const { dryRun, prune, yes } = options
  const text = path === '-' ? decodeText(await buffer(process.stdin)) : readTextFile(path)
  const server = connect(options)
  const { SetupFile } = await import('../setup/setup-file.js')
  const file = new SetupFile(text, await server.call<Shape>('GET', '/setup/schema'))
  if (file.faults.length > 0) throw refusal(path, file.faults)

  const wish: Wish = { setup: file.setup, dryRun, prune }
  if (prune && !dryRun && !yes) {
    const { changes, deletions } = await send(server, path, file, { ...wish, dryRun: true })
    if (deletions) await confirm(changes.filter(({ action }) => action === 'delete').flatMap(stepLines))
    // Without it, something that is added meanwhile would be deleted unlisted.
    wish.deletions = deletions ?? 'none'
  }
  const applied = await send(server, path, file, wish)
  const warnings = located(file, applied.warnings)
  report(options, { ...applied, warnings }, () => [
    ...applied.changes.flatMap(stepLines),
    ...credentialLines(applied),
    ...warnings.map((warning) => `Warning: ${lineFor(path, warning)}`),
    ...(applied.kept.length > 0 ? [`The stored secrets stay for what is not set: ${applied.kept.join(', ')}`] : []),
    summaryLine(applied),
  ])
}

async function send(server: ApiClient, path: string, file: SetupFile, wish: Wish): Promise<Applied> {
  try {
    const applied = await server.call<Applied>('POST', '/setup', wish)
    for (const step of applied.changes)
      step.fields &&= JSON.parse(JSON.stringify(step.fields), (_, value) =>
        typeof value === 'string' ? discreet(file, value) : value,
      )
    return applied
  } catch (error) {
    const { errors, count } = (error instanceof ApiError && error.body.details) || {}
    throw errors ? refusal(path, located(file, errors as Remark[]), count as number) : error
  }
}

/** What came from the environment may be a secret, whichever field it is in. */
function discreet({ variables }: SetupFile, text: string): string {
  let result = text
  for (const [name, value] of variables)
    if (value.length >= SHORTEST_SECRET) result = result.replaceAll(value, () => `\${${name}}`)
  return result
}

function located(file: SetupFile, remarks: Remark[]): Located[] {
  return remarks.map((remark) => ({ ...remark, line: file.lineOf(remark), message: discreet(file, remark.message) }))
}

function lineFor(path: string, { line, message }: Located): string {
  return line === undefined ? message : `${path}, line ${line}: ${message}`
}

/** Prints the errors, and gives the last word. */
function refusal(path: string, errors: Located[], count = errors.length): ApiError {
  const sorted = errors.toSorted((a, b) => (a.line ?? 0) - (b.line ?? 0))
  for (const error of sorted.slice(0, ERRORS_SHOWN)) console.error(printable(lineFor(path, error)))
  const message = `Nothing was changed, since the file has ${count === 1 ? 'an error' : `${count} errors`}`
  return new ApiError({ code: 'invalid_request', message, details: { errors: sorted } })
}

async function confirm(doomed: string[]): Promise<void> {
  console.error(['These are not in the file, and will be deleted:', ...doomed].map(printable).join('\n'))
  if (!(await isAgreed(`Delete ${doomed.length === 1 ? 'it' : `these ${doomed.length}`}?`)))
    throw new SetupError('Nothing was changed. To delete, answer "y" or give --yes')
}
