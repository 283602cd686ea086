// biome-ignore-all lint/suspicious/noTemplateCurlyInString: a template's parameters are written that way
import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import { readList } from '../client/arguments.js'
import { filesIn, type Issued, saveCertificate } from '../client/certificate-files.js'
import { type ClientOptions, clientCommand, connect, readTextFile } from '../client/connect.js'
import { localTime, printJson, report, table } from '../client/output.js'

interface TemplateView {
  name: string
  deviceId: string
  devices: number
  maxDevices: number
  createdAt: string
  claim?: Issued
}

interface AddOptions extends ClientOptions {
  deviceId: string
  dialect?: string
  group?: string[]
  publish?: string[]
  subscribe?: string[]
  maxDevices?: string
  claimCert?: string
  out?: string
}

const ROUTE = '/provisioning-templates'

function routeOf(name: string): string {
  return ROUTE + path`/${name}`
}

export function addTemplate(program: Command): void {
  const template = program
    .command('template')
    .alias('templates')
    .description('Let devices enrol with a claim certificate')

  clientCommand(
    template,
    'add <name>',
    "Add a provisioning template, and write its claim's files",
    "template add sensors --device-id 'sensor-${SerialNumber}' --dialect aws --publish 'readings/${deviceId}/#'",
  )
    .requiredOption('--device-id <pattern>', "The id, with the unit's parameters as ${Name}. Put it in single quotes")
    .option('--dialect <name>', "The devices' dialect")
    .option('--group <names>', 'Their groups, with commas between them', readList)
    .option('--publish <filters>', 'Further topics that they may publish to', readList)
    .option('--subscribe <filters>', 'Further topics that they may subscribe to', readList)
    .option('--max-devices <count>', 'The most devices that it makes (default: 10000)')
    .option('--claim-cert <file>', 'The claim certificate that your firmware has already')
    .option('--out <folder>', "Where a new claim's files go (default: ./<name>-claim)")
    .action(add)

  clientCommand(template, 'list', 'List provisioning templates', 'template list').action(
    async (options: ClientOptions) => {
      const all = await connect(options).list<TemplateView>(`${ROUTE}?`)
      const rows = all.map((each) => [
        each.name,
        each.deviceId,
        `${each.devices}/${each.maxDevices}`,
        localTime(each.createdAt),
      ])
      report(options, all, () => table(['NAME', 'DEVICE ID', 'DEVICES', 'ADDED'], rows, 'No templates yet'))
    },
  )

  clientCommand(template, 'show <name>', 'Show a template', 'template show sensors').action(
    async (name: string, options: ClientOptions) => printJson(await connect(options).call('GET', routeOf(name))),
  )

  clientCommand(template, 'remove <name>', 'Delete a template. Its devices stay', 'template remove sensors').action(
    async (name: string, options: ClientOptions) =>
      report(options, await connect(options).call('DELETE', routeOf(name)), () => [`Removed ${name}`]),
  )
}

async function add(name: string, options: AddOptions): Promise<void> {
  const { deviceId, dialect, group: groups, publish, subscribe, maxDevices, claimCert, out = `${name}-claim` } = options
  if (!deviceId.includes('${'))
    throw new SetupError(
      "--device-id has no parameter. Keep the shell from it with single quotes: 'sensor-${SerialNumber}'",
    )
  if (claimCert && options.out) throw new SetupError('With --claim-cert no files are written, so leave out --out')
  const api = connect(options)
  const files = claimCert ? undefined : filesIn(out)
  const { claim, ...made } = await api.call<TemplateView>('POST', ROUTE, {
    ...{ name, deviceId, maxDevices },
    device: { dialect, groups, topics: { publish, subscribe } },
    claimCertificatePem: claimCert && readTextFile(claimCert),
  })
  if (claim) await saveCertificate(out, claim, { name, remove: () => api.call('DELETE', routeOf(name)) })
  report(options, { ...made, files }, () => [
    `Added ${name}, for up to ${made.maxDevices} devices named ${made.deviceId}`,
    ...(files ? [`Put its claim into your firmware: ${files.cert} and ${files.key}, with ${files.ca}`] : []),
  ])
}
