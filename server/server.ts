import { ServerCertificate } from '../access/certificates/server-certificate.js'
import { hashToken, newToken, sameHash } from '../access/secrets.js'
import type { Host, Scheme } from '../api/api.js'
import { buildApi } from '../api/app.js'
import { SocketIo } from '../api/live/socket-io.js'
import type { Aedes } from '../broker/port.js'
import { Refusal } from '../common/errors.js'
import { Features } from '../common/feature.js'
import { DueLoop } from '../scheduler/due-loop.js'
import { systemClock } from '../scheduler/system-clock.js'
import { localUrl, ownUrl, publicUrl } from './addresses.js'
import { ensureAdmin, resetAdminToken } from './admin-token.js'
import { assemble, servicesOf } from './assemble.js'
import { KeptDays } from './kept-days.js'
import { Listeners, type Ports } from './listeners/listeners.js'
import { TrustedProxies } from './listeners/trusted-proxies.js'
import { createLog } from './logger.js'
import { attachPlugin } from './plugins/attach.js'
import { attachBuiltIns } from './plugins/built-in.js'
import { loadPlugins } from './plugins/load.js'
import type { Plugin } from './plugins/types.js'
import { removeServerFile, writeServerFile } from './private-files.js'
import { openRuntime, type Surroundings } from './runtime.js'
import { resolveSettings, type SettingsInput } from './settings/resolve.js'
import { lastingTlsNames } from './tls-names.js'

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
  aedes: Aedes
  /** Finishes what is under way, closes all connections and releases the store. */
  stop(): Promise<void>
}

export type ServerInput = Omit<SettingsInput, 'plugins'> & { plugins?: string | readonly (Plugin | string)[] }

/** Starts a server. Settings have the names of the flags in camel case; the environment is not read. */
export async function startServer(
  { plugins: given, ...input }: ServerInput = {},
  surroundings: Partial<Surroundings> = {},
): Promise<RunningServer> {
  const settings = resolveSettings({ ...input, plugins: typeof given === 'string' ? given : undefined })
  const plugins = await loadPlugins(settings.plugins ?? (typeof given === 'string' ? [] : [given ?? []].flat()))
  const { clock = systemClock, log = await createLog(settings.logLevel), signal } = surroundings
  const runtime = await openRuntime(settings, { clock, log, signal })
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
    if (runtime.cluster) await running.start(runtime.cluster)
    const assembly = assemble(runtime, settings)
    const { dialects, access, broker, retention } = assembly
    const { authority, users } = access
    const recoveryKey = newToken()
    const proxies = new TrustedProxies(settings.trustedProxies)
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
    const services = servicesOf(assembly, host)
    const { tlsCert: certFile, tlsKey: keyFile, tlsChain: chainFile } = settings
    const names = await lastingTlsNames(runtime, settings.tlsNames)
    const certificate = new ServerCertificate({ runtime, authority, names, certFile, keyFile, chainFile })
    const api = await buildApi(services)
    running.onStop(() => api.close())
    const socketIo = new SocketIo(services)
    listeners = new Listeners({ runtime, settings, broker, api, socketIo, certificate, proxies })
    await running.start(new KeptDays(runtime, settings), dialects, access, retention)
    await attachBuiltIns(assembly, api, running)
    await running.start(broker)
    for (const plugin of plugins) await attachPlugin(plugin, { assembly, api, running, signal })
    await api.ready()
    // These two announce what a crash left undone, and all the others must hear of it.
    await running.start({ start: () => broker.recover(), stop: () => broker.stop() }, new DueLoop(runtime))
    await running.start(certificate, socketIo, listeners)
    // Last, so that a start that fails does not use up the one showing of the token.
    const adminToken = (await ensureAdmin(users, settings, runtime.log)) ?? settings.adminToken
    const { http, https } = listeners.ports
    const url = http ? localUrl('http', http, settings) : https && localUrl('https', https, settings)
    if (url) {
      const { dataDir } = settings
      await running.start({
        start: () => writeServerFile(dataDir, { url, recoveryKey, caPem: authority.caPem }),
        stop: () => removeServerFile(dataDir),
      })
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
    throw error
  }
}
