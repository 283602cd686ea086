import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { access } from 'node:fs/promises'
import { isIP } from 'node:net'
import { hostname } from 'node:os'
import { promisify } from 'node:util'
import { EARLIEST_NOW } from '../../access/certificates/built-in-source.js'
import { hostNames } from '../../access/certificates/names.js'
import type { ServerCertificate } from '../../access/certificates/server-certificate.js'
import { DAY, HOUR, SECOND } from '../../common/clock.js'
import { messageOf } from '../../common/errors.js'
import { readableSize } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import { Change } from '../../persistence/change.js'
import { PROBE_KEY } from '../../persistence/probe.js'
import { NodeQuery } from '../../runtime/node-query.js'
import type { Assembly } from '../assemble.js'
import type { Backups } from './backups.js'
import { type Disk, type Disks, distinct, lackOfRoom } from './disks.js'

/** A weekly backup passes. */
const RECENT_BACKUP_DAYS = 8
const TIMED_WRITES = 5
const SLOW_WRITE_MS = 100
const CLOCK_TOLERANCE_MS = 30 * SECOND
const MOST_REFUSALS = 5
const BACK_UP = 'Make one now with "signalbox backup --on-server"'
const SET_CLOCK = 'Turn on the time service, as with "timedatectl set-ntp true"'

export interface Finding {
  check: string
  ok: boolean
  /** What was found. For a problem, also what to do. */
  message: string
}

/** What only the one who asks knows. */
export interface Visit {
  /** By the asker's own clock. */
  time: number | undefined
  /** Names and addresses that clients dial. */
  names: string[]
}

interface Parts {
  assembly: Assembly
  backups: Backups
  disks: Disks
  certificate: ServerCertificate
  /** In SIGNALBOX_TLS_NAMES. */
  tlsNames: readonly string[]
}

type Verdict = { problems: string[]; otherwise: string }

/** Looks for what will hurt a server later. It changes nothing. */
export class Doctor {
  readonly #parts: Parts
  readonly #nodes: NodeQuery<null, { host: string; now: number; disks: Disk[] }>

  constructor(parts: Parts) {
    const { runtime } = parts.assembly
    this.#parts = parts
    this.#nodes = new NodeQuery(runtime, 'doctor', () => ({
      host: hostname(),
      now: runtime.clock.now(),
      disks: parts.disks.known,
    }))
  }

  async examine(visit: Visit): Promise<Finding[]> {
    const { store, clock } = this.#parts.assembly.runtime
    const arrival = clock.now()
    const checks: Record<string, () => Verdict | Promise<Verdict>> = {
      backup: () => this.#backup(),
      disk: () => this.#disk(),
      sync: () => this.#sync(),
      clock: () => this.#clock(arrival - (visit.time ?? arrival)),
      certificate: () => this.#certificate(visit.names),
      ...(store.kind === 'redis' && {
        redis: async () => ({
          problems: await store.riskySettings(),
          otherwise: 'Redis shows no setting that loses data',
        }),
      }),
      channels: () => this.#channels(),
      logins: () => this.#logins(),
    }
    const findings: Finding[] = []
    for (const [check, run] of Object.entries(checks)) {
      try {
        const { problems, otherwise } = await run()
        if (problems.length === 0) findings.push({ check, ok: true, message: otherwise })
        for (const message of problems) findings.push({ check, ok: false, message })
      } catch (error) {
        findings.push({ check, ok: false, message: `It could not be checked. ${messageOf(error)}` })
      }
    }
    return findings
  }

  async #backup(): Promise<Verdict> {
    const { assembly, backups } = this.#parts
    const { plan, last, failure } = backups.state
    const since = assembly.runtime.clock.now() - RECENT_BACKUP_DAYS * DAY
    const problems = failure ? [failure.message] : []
    if (last && Date.parse(last.createdAt) > since) {
      const isGone =
        last.host === hostname() &&
        (await access(last.file).then(
          () => false,
          () => true,
        ))
      if (isGone) problems.push(`The last backup, ${last.file}, is not there. ${BACK_UP}`)
      return { problems, otherwise: `The last is of ${last.createdAt}: ${last.file}` }
    }
    const downloads = { action: 'backup.create', outcome: 'ok', startTime: Math.max(since, 0) } as const
    const [download] = (await assembly.access.audit.list(downloads, { offset: 0, limit: 1 })).items
    if (download) return { problems, otherwise: `A download of one began at ${download.timestamp}` }
    const lack = last ? `The last backup is over ${RECENT_BACKUP_DAYS} days old` : 'There is no backup yet'
    const next = plan ? `The next is due at ${isoTime(plan.nextAt)}` : 'SIGNALBOX_BACKUP_SCHEDULE is off'
    return { problems: [...problems, `${lack}. ${next}. ${BACK_UP}`], otherwise: '' }
  }

  async #disk(): Promise<Verdict> {
    const own = distinct(await this.#parts.disks.measure())
    const problems = (await this.#nodes.ask(null)).flatMap(({ host, disks }) =>
      distinct(disks).flatMap((disk) => (disk.isLow ? lackOfRoom(disk, host) : [])),
    )
    if (own.length === 0) problems.push('The room in the data folder cannot be measured. Check that its disk answers')
    return {
      problems,
      otherwise: own.map(({ folder, freeBytes }) => `${readableSize(freeBytes)} free in ${folder}`).join('; '),
    }
  }

  async #sync(): Promise<Verdict> {
    const { store } = this.#parts.assembly.runtime
    const times: number[] = []
    while (times.length < TIMED_WRITES) {
      const start = performance.now()
      await store.commit(new Change().put(PROBE_KEY, ''))
      times.push(performance.now() - start)
    }
    const median = times.sort((a, b) => a - b)[TIMED_WRITES >> 1] as number
    const found = `A write takes ${median.toFixed(1)} ms to be stored`
    const fix =
      store.kind === 'redis'
        ? "Check Redis's disk, and the network to it"
        : 'Move the data folder to an SSD or a better card, or stop what else writes to that disk'
    return {
      problems: median > SLOW_WRITE_MS ? [`${found}, and each command waits for several. ${fix}`] : [],
      otherwise: found,
    }
  }

  async #clock(aheadMs: number): Promise<Verdict> {
    const { runtime, zone } = this.#parts.assembly
    const apart = (ms: number): string => `${Math.round(Math.abs(ms) / SECOND)} s ${ms > 0 ? 'ahead of' : 'behind'}`
    const before = runtime.clock.now()
    const nodes = await this.#nodes.ask(null)
    const after = runtime.clock.now()
    const problems = nodes
      .filter(({ now }) => now < before - CLOCK_TOLERANCE_MS || now > after + CLOCK_TOLERANCE_MS)
      .map(({ host, now }) => `The clock of the node on ${host} is ${apart(now - after)} this node's`)
    if (Math.abs(aheadMs) > CLOCK_TOLERANCE_MS) problems.push(`The server's clock is ${apart(aheadMs)} this machine's`)
    if (after < EARLIEST_NOW) problems.push(`The server's clock shows ${isoTime(after)}, which is before its release`)
    const isSynchronized = await timeServiceWorks()
    if (isSynchronized === false) problems.push("No time service has set the server's clock, so schedules will drift")
    const unknown = isSynchronized ? '' : '. Whether a time service sets it cannot be seen here'
    return {
      problems: problems.map((problem) => `${problem}. ${SET_CLOCK}`),
      otherwise: `It shows ${isoTime(after)}, and schedules go by ${zone}${unknown}`,
    }
  }

  #certificate(dialled: string[]): Verdict {
    const { certificate, tlsNames } = this.#parts
    const { isBuiltIn, names, expiryWarning } = certificate
    const fix = isBuiltIn
      ? 'Add it to SIGNALBOX_TLS_NAMES, and start the server again'
      : 'Get one for it into SIGNALBOX_TLS_CERT'
    const problems = dialled
      .filter((name) => !certificate.covers(name))
      .map((name) => `The certificate lacks ${name}, so a client that dials that refuses it. ${fix}`)
    if (dialled.length === 0 && isBuiltIn && tlsNames.length === 0 && isInContainer())
      problems.push(`A container cannot see its host's address, so the certificate lacks that. ${fix}`)
    // A name may lead here though the host does not know it. An address has to be its own, unless a router passes it on.
    if (dialled.length === 0 && names.every((name) => isIP(name) && !hostNames().includes(name)))
      problems.push(`The certificate is for ${names.join(', ')}, and lacks this host's address. ${fix}`)
    return {
      problems: expiryWarning ? [...problems, expiryWarning] : problems,
      otherwise: `It is for ${names.join(', ')}`,
    }
  }

  #channels(): Verdict {
    const { channels } = this.#parts.assembly.router
    const defaults = channels.list().filter((channel) => channel.default)
    const problems = channels
      .list()
      .filter((channel) => channels.isFailing(channel))
      .map(({ name }) => `The channel ${name} is failing. "signalbox channel test ${name}" shows the cause`)
    if (defaults.length === 0)
      problems.push(
        `No alert channel is a default one, so nobody is told of the server's own alerts. Add one with "signalbox channel add … --default"`,
      )
    return { problems, otherwise: `The server's alerts go to ${defaults.map(({ name }) => name).join(', ')}` }
  }

  async #logins(): Promise<Verdict> {
    const { broker, runtime } = this.#parts.assembly
    const all = await broker.inspection.refusedLogins.list()
    const recent = all.filter(({ time }) => Date.parse(time) > runtime.clock.now() - HOUR)
    const problems = recent.slice(0, MOST_REFUSALS).map(({ username, clientId, address, cause, fix }) => {
      const who = username ?? clientId ?? 'A client'
      return `${who} at ${address} was refused in the last hour. ${cause.replace(/\.$/, '')}. ${fix}`
    })
    if (recent.length > MOST_REFUSALS)
      problems.push(`${recent.length - MOST_REFUSALS} more were refused. "signalbox client refused" lists them`)
    return { problems, otherwise: 'None was refused in the last hour' }
  }
}

/** Only systemd is asked. */
async function timeServiceWorks(): Promise<boolean | undefined> {
  const query = ['show', '--property=NTPSynchronized', '--value']
  const answer = await promisify(execFile)('timedatectl', query, { timeout: 2 * SECOND }).catch(() => undefined)
  const word = answer?.stdout.trim()
  return word === 'yes' || word === 'no' ? word === 'yes' : undefined
}

/** Docker leaves the file, and Podman sets the variable. */
function isInContainer(): boolean {
  return existsSync('/.dockerenv') || process.env.container === 'podman'
}
