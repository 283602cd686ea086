import { ServerCertificate } from '../access/certificates/server-certificate.js'
import { hashToken, newToken, sameHash } from '../access/secrets.js'
import type { Api, Host, Scheme } from '../api/api.js'
import { serveConsole } from '../api/console-files.js'
import { SocketIo } from '../api/live/socket-io.js'
import { describeRoutes } from '../api/openapi.js'
import type { Aedes } from '../broker/port.js'
import { Refusal } from '../common/errors.js'
import { Features } from '../common/feature.js'
import { removeAbandonedScratch } from '../persistence/embedded/store-folder.js'
import { systemClock } from '../scheduler/system-clock.js'
import { localUrl, ownUrl, publicUrl } from './addresses.js'
import { ensureAdmin, resetAdminToken } from './admin-token.js'
import { Listeners, type Ports } from './listeners/listeners.js'
import { TrustedProxies } from './listeners/trusted-proxies.js'
import { createLog } from './logger.js'
import { startNode } from './node.js'
import { loadPlugins } from './plugins/load.js'
import type { Plugin } from './plugins/types.js'
import { removeServerFile, writeServerFile } from './private-files.js'
import { withAdvice } from './repair/advice.js'
import { openRuntime, type Surroundings } from './runtime.js'
import { resolveSettings, type SettingsInput } from './settings/resolve.js'
import { lastingTlsNames } from './tls-names.js'
import { readBackupSchedule } from './upkeep/backups.js'
import { Upkeep } from './upkeep/upkeep.js'

export interface RunningServer {
  ports: Ports
  /** Where other machines most likely reach each listener that is on. */
  urls: Partial<Record<Scheme, string>>
  /** Known if it was given, or if this start made it. */
  adminToken: string | undefined
  caPem: string
  /** The names and addresses in the server's certificate. */
  tlsNames: string[]
  /** Reads the certificate files again. A fault in them is logged, and the present certificate stays. */
  reloadCertificate(): Promise<void>
  /** It has the clients only with a plugin, or with `sharesAedes`. */
  aedes: Aedes
  /** Finishes what is under way, closes all connections and releases the store. */
  stop(): Promise<void>
}

export type ServerInput = Omit<SettingsInput, 'plugins'> & { plugins?: string | readonly (Plugin | string)[] }

/** Starts a server. Settings have the names of the flags in camel case; the environment is not read. */
export async function startServer(
  { plugins: given, ...input }: ServerInput = {},
  surroundings: Partial<Surroundings> & { sharesAedes?: boolean } = {},
): Promise<RunningServer> {
  const settings = resolveSettings({ ...input, plugins: typeof given === 'string' ? given : undefined })
  const plugins = await loadPlugins(settings.plugins ?? (typeof given === 'string' ? [] : [given ?? []].flat()))
  const { clock = systemClock, log = await createLog(settings.logLevel), signal } = surroundings
  readBackupSchedule(settings, clock.now())
  // The embedded store does this as it opens. A data folder that cannot be used is reported further on.
  if (settings.redisUrl) await removeAbandonedScratch(settings.dataDir).catch(() => {})
  const opened = await openRuntime(settings, { clock, log, signal }).catch(async (error) => {
    throw await withAdvice(error, settings)
  })
  const { runtime } = opened
  const running = new Features()
  let listeners: Listeners | undefined
  let stopping: Promise<void> | undefined

  async function stop(): Promise<void> {
    await running.stop()
    await runtime.store.close()
    // One more turn lets the replies to the last commits out.
    await new Promise(setImmediate)
    listeners?.disconnectAll()
  }

  try {
    const recoveryKey = newToken()
    const proxies = new TrustedProxies(settings.trustedProxies)
    let certificate!: ServerCertificate
    const host: Host = {
      urls: () =>
        Object.fromEntries(
          Object.entries(listeners?.ports ?? {}).map(([scheme, port]) => [
            scheme,
            publicUrl(scheme as Scheme, port, settings),
          ]),
        ),
      ownUrl: () => listeners && ownUrl(listeners.ports, settings),
      isTrustedProxy: (address) => proxies.has(address),
      usesBuiltInCa: !settings.tlsCert,
      async recoverAdmin(key) {
        if (!sameHash(hashToken(key), hashToken(recoveryKey))) throw new Refusal('unauthorized', 'Wrong recovery key')
        return resetAdminToken(users, settings)
      },
    }
    const { assembly, services, api } = await startNode({
      ...opened,
      settings,
      host,
      running,
      plugins,
      sharesAedes: surroundings.sharesAedes,
      addPages,
      async addUpkeep(assembly, api) {
        const { tlsCert: certFile, tlsKey: keyFile, tlsChain: chainFile } = settings
        const { authority } = assembly.access
        const names = await lastingTlsNames(runtime, settings.tlsNames)
        certificate = new ServerCertificate({ runtime, authority, names, certFile, keyFile, chainFile })
        const upkeep = new Upkeep({ assembly, api, settings, certificate, tlsNames: names })
        host.upkeep = upkeep
        await running.start(certificate, upkeep)
      },
      signal,
    })
    const { broker } = assembly
    const { authority, users } = assembly.access
    const socketIo = new SocketIo(services)
    listeners = new Listeners({ runtime, settings, broker, api, socketIo, certificate, proxies })
    await running.start(socketIo, listeners)
    // Last, so that a start that fails does not use up the one showing of the token.
    const adminToken = (await ensureAdmin(users, settings, runtime.log)) ?? settings.adminToken
    const { http, https } = listeners.ports
    const url = http ? localUrl('http', http, settings) : https && localUrl('https', https, settings)
    if (url) {
      const { dataDir } = settings
      const write = (): void => writeServerFile(dataDir, { url, recoveryKey, caPem: authority.caPem })
      await running.start({ start: write, stop: () => removeServerFile(dataDir) })
      running.onStop(authority.replaced.listen(write))
    }
    return {
      urls: host.urls(),
      ports: listeners.ports,
      adminToken,
      caPem: authority.caPem,
      tlsNames: certificate.names,
      aedes: broker.aedes,
      reloadCertificate: () => certificate.reload(),
      stop: () => {
        stopping ??= stop()
        return stopping
      },
    }
  } catch (error) {
    await stop()
    throw await withAdvice(error, settings)
  }
}

async function addPages(api: Api): Promise<void> {
  await describeRoutes(api)
  await serveConsole(api)
}
