import { type Command, Option } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import { shorten } from '../../common/text.js'
import type { Guard } from '../../router/guards/guard.js'
import type { When } from '../../router/reactions/reaction.js'
import {
  type ActionView,
  addDeliveries,
  describeAction,
  describeStatus,
  describeTrouble,
  type Health,
  orderOf,
  readHeaders,
  troubleLines,
  warnOf,
} from '../client/actions.js'
import { collect, FIELDS_HELP, isBareText, onlyOnce, readFields, readTarget } from '../client/arguments.js'
import {
  describeCondition,
  describeGuards,
  type GuardFlags,
  guardsOf,
  readCondition,
  withGuardFlags,
} from '../client/conditions.js'
import { type ClientOptions, clientCommand, connect, readTextFile } from '../client/connect.js'
import { facts, localTime, report, table } from '../client/output.js'
import { readDuration, type TimedFlags, withTimedFlags } from '../client/timed.js'

const EXAMPLE_ID = 'rea_0mgk3…'
/** Each action's flag, and the flags that go with it alone. */
const ACTION_FLAGS = {
  send: ['to', 'group', 'for', 'then', 'key'],
  publish: ['retain'],
  webhook: ['header', 'secretFile', 'body'],
} as const

interface AddOptions extends ClientOptions, TimedFlags, GuardFlags {
  if?: When['condition']
  watch?: 'device' | 'group'
  offline?: true
  online?: true
  after?: number
  template?: boolean
  body?: string
  cooldown?: number
  name?: string
  send?: string
  to?: string
  group?: boolean
  publish?: string
  retain?: boolean
  webhook?: string
  header?: string[]
  secretFile?: string
}

interface ReactionView extends ActionView, Health {
  reactionId: string
  name: string
  when: When
  onlyIf?: Guard[]
  lastSkip?: { timestamp: string; reason: string } | null
  cooldown: number
  fireCount: number
  lastFiredAt: string | null
  lastFailure: { timestamp: string; message: string } | null
  createdBy: string
}

function describeWhen({ when, onlyIf }: ReactionView): string {
  const { topic, deviceId, group, condition, offline, online } = when
  const test = condition ? ` if ${describeCondition(condition)}` : offline ? ' offline' : online ? ' online' : ''
  return `${topic ?? deviceId ?? `group ${group}`}${test}${when.for ? ` for ${when.for} s` : ''}${describeGuards(onlyIf)}`
}

export function addReaction(program: Command): void {
  const reaction = program.command('reaction').alias('reactions').description('Act on messages as they come')

  const adding = clientCommand(
    reaction,
    'add',
    'Add a reaction that sends a command, publishes, or calls a webhook',
    `reaction add 'default/devices/+/telemetry/#' --if 'temperature > 75' --send control action=reduceSpeed`,
    'reaction add freezer --offline --after 5m --webhook https://example.com/hook',
    "reaction add cellar --watch group --if 'humidity > 70' --after 10m --send set --to fan state=on --for 1h",
    'reaction add home/door --publish home/hall/light ON',
    "reaction add '$signalbox/commands/+/failed' --webhook https://example.com/hook",
  )
    .argument('<filter>', 'The topics to watch, or with --watch, --offline, --online or --after a device')
    .argument('[payload...]', `For --send or --publish: ${FIELDS_HELP}`)
    .option(
      '--if <condition>',
      'Fire only when this turns true, such as "temperature > 75", or "> 75" for a bare payload',
      onlyOnce(readCondition, 'A further test goes in --only-if.'),
    )
    .addOption(
      new Option('--watch <what>', "Watch a device's or a group's state in place of a topic").choices([
        'device',
        'group',
      ]),
    )
    .option('--offline', 'Fire once for each outage')
    .option('--online', 'Fire when it has come back')
    .option('--after <duration>', 'Only once that has lasted this long', readDuration)
    .option('--cooldown <duration>', 'The least time between two firings for one topic or device', readDuration)
    .option('--name <text>', 'A name for people (default: the filter)')
    .option('--send <type>', 'Send this command to the device that the message is from or about')
    .option('--to <target>', 'Or to this device, to several with commas between them, or with --group to a group')
    .option('--group', 'The target is a group')
    .option('--publish <topic>', 'Publish on this topic. The payload may also be plain text')
    .option('--retain', 'Publish it retained')
    .option('--webhook <url>', 'POST the message to this URL')
    .option('--header <line>', 'A header for it, such as "X-Key: abc". It may be repeated', collect)
    .option('--secret-file <file>', 'The secret that signs it (default: a new one, shown once)')
    .option('--body <template>', 'Its body in place of the standard one, in Liquid')
    .option('--template', "The payload's strings are Liquid templates")
  withGuardFlags(withTimedFlags(adding)).action(add)

  clientCommand(reaction, 'list', 'List reactions', 'reaction list').action(async (options: ClientOptions) => {
    const all = await connect(options).list<ReactionView>('/reactions?')
    const rows = all.map((each) => [
      each.reactionId,
      each.name,
      describeWhen(each),
      describeAction(each),
      describeStatus(each),
      each.fireCount,
    ])
    report(options, all, () => [
      ...table(['ID', 'NAME', 'WHEN', 'WHAT', 'STATUS', 'FIRED'], rows, 'No reactions'),
      ...troubleLines(all, (each) => each.reactionId),
    ])
  })

  const onOne = (
    verb: string,
    about: string,
    method: string,
    lines: (found: ReactionView) => string[],
    body?: object,
  ): void => {
    clientCommand(reaction, `${verb} <id>`, about, `reaction ${verb} ${EXAMPLE_ID}`).action(
      async (id: string, options: ClientOptions) => {
        const found = await connect(options).call<ReactionView>(method, path`/reactions/${id}`, body)
        report(options, found, () => lines(found))
      },
    )
  }
  onOne('show', 'Show a reaction, with its last failure', 'GET', describe)
  onOne('pause', 'Pause a reaction', 'PATCH', ({ reactionId }) => [`Paused ${reactionId}`], { status: 'paused' })
  onOne('resume', 'Resume a reaction', 'PATCH', ({ reactionId }) => [`Resumed ${reactionId}`], { status: 'active' })
  onOne('remove', 'Delete a reaction', 'DELETE', ({ reactionId }) => [`Removed ${reactionId}`])
  addDeliveries(reaction, EXAMPLE_ID)
}

function readAction(words: string[], options: AddOptions): object {
  const { send: type, to, group, publish: topic, retain, webhook: url, header, secretFile, body, template } = options
  if ([type, topic, url].filter((given) => given !== undefined).length !== 1)
    throw new SetupError('Give one of --send, --publish and --webhook')
  for (const [action, flags] of Object.entries(ACTION_FLAGS)) {
    const stray = !(action in options) && flags.find((flag) => flag in options)
    if (stray) throw new SetupError(`--${stray.replace('File', '-file')} goes with --${action}`)
  }
  if (group && to === undefined) throw new SetupError('Name the group with --to')
  if (type !== undefined)
    return { command: { ...(to !== undefined && readTarget(to, group)), ...orderOf(type, words, options) } }
  if (topic !== undefined) {
    return { publish: { topic, retain, template, payload: isBareText(words) ? words.join(' ') : readFields(words) } }
  }
  if (words.length > 0) throw new SetupError('A webhook takes no payload: it is sent the message that fired it')
  if (template) throw new SetupError('--template goes with --send or --publish. A webhook takes --body')
  return { webhook: { url, headers: readHeaders(header), body, secret: secretFile && readTextFile(secretFile) } }
}

async function add(topic: string, words: string[], options: AddOptions): Promise<void> {
  const { name = shorten(topic, 199), if: condition, cooldown, watch, offline, online, after } = options
  const watched =
    watch === 'group' ? 'group' : (watch ?? offline ?? online ?? after) === undefined ? 'topic' : 'deviceId'
  const when = { [watched]: topic, condition, offline, online, for: after }
  const body = { name, when, onlyIf: guardsOf(options), cooldown, ...readAction(words, options) }
  const api = connect(options)
  const made = await api.call<ReactionView>('POST', '/reactions', body)
  warnOf(made)
  const mayBeDevice = watched === 'topic' && !/[/+#]/.test(topic)
  if (mayBeDevice && (await api.call('GET', path`/devices/${topic}`).catch(() => undefined)))
    warnOf({
      warning: `It waits for messages on the topic "${topic}". To watch that device, add it with --watch device`,
    })
  const secret = made.webhook?.secret
  report(options, made, () => [
    `Added ${made.reactionId}: on ${describeWhen(made)}, ${describeAction(made)}`,
    ...(secret ? [`Its calls are signed with ${secret}  (shown this once)`] : []),
  ])
}

function describe(reaction: ReactionView): string[] {
  const { fireCount, lastFiredAt, lastFailure, cooldown } = reaction
  return facts({
    Id: reaction.reactionId,
    Name: reaction.name,
    Status: describeStatus(reaction),
    Trouble: describeTrouble(reaction),
    When: describeWhen(reaction),
    Cooldown: cooldown ? `${cooldown} s` : null,
    Does: `${describeAction(reaction)}, as ${reaction.createdBy}`,
    Warning: reaction.warning,
    Fired: lastFiredAt ? `${fireCount}, last at ${localTime(lastFiredAt)}` : 'never',
    Skipped: reaction.lastSkip && `${localTime(reaction.lastSkip.timestamp)}: ${reaction.lastSkip.reason}`,
    Failed: lastFailure && `${localTime(lastFailure.timestamp)}: ${lastFailure.message}`,
  })
}
