import { type Api, PLUGIN_PREFIX } from '../../api/api.js'
import { SECOND } from '../../common/clock.js'
import type { Features } from '../../common/feature.js'
import type { Log } from '../../common/log.js'
import type { Dialect } from '../../router/dialects/dialect.js'
import type { Assembly } from '../assemble.js'
import { adaptDialect } from './adapt-dialect.js'
import { adaptFirmware, givesDescriptions } from './adapt-firmware.js'
import { type NamedPlugin, pluginFailure } from './load.js'
import type { LogMethod, PluginHost, PluginLog, StopPlugin } from './types.js'

const START_SECONDS = 60
const STOP_SECONDS = 5

interface Parts {
  assembly: Assembly
  api: Api
  running: Features
  /** Ends the wait for a plugin. */
  signal: AbortSignal | undefined
}

/** Runs a user's plugin. Whatever goes wrong in that ends the start, with the plugin's name. */
export async function attachPlugin({ name, plugin }: NamedPlugin, parts: Parts): Promise<void> {
  const { assembly, api, running, signal } = parts
  const { runtime, dialects, broker } = assembly
  const log = logOf(name, runtime.log)
  const added: Dialect[] = []
  let isStarting = true

  function addDialect(given: unknown): void {
    if (!isStarting) throw new Error('addDialect must be called before the plugin returns')
    if (givesDescriptions(given)) {
      dialects.addFirmware(adaptFirmware(given))
      return
    }
    const dialect = adaptDialect(given)
    dialects.add(dialect)
    added.push(dialect)
  }

  /** A plugin that cannot stop must not keep the store from closing. */
  async function stop(stopPlugin: StopPlugin): Promise<void> {
    await within(STOP_SECONDS, async () => stopPlugin()).catch((err) => log.warn({ err }, 'A plugin failed to stop'))
  }

  async function run(http: PluginHost['http']): Promise<void> {
    const stopPlugin = await plugin({ aedes: broker.aedes, http, addDialect, log })
    if (typeof stopPlugin === 'function') running.onStop(() => stop(stopPlugin))
  }

  try {
    await within(START_SECONDS, async () => void (await api.register(run, { prefix: PLUGIN_PREFIX })), signal)
  } catch (error) {
    throw pluginFailure(name, error)
  } finally {
    isStarting = false
  }
  for (const dialect of added) {
    // A server whose disk is full must still start, so that data can be deleted.
    await dialects.remember(dialect).catch((err) => log.warn({ err }, "Could not store a dialect's topics"))
  }
}

/** In real time, since a plugin knows nothing of the server's clock. */
function within(seconds: number, work: () => Promise<unknown>, signal?: AbortSignal): Promise<unknown> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted()
    const settle = (how: (value: unknown) => void) => (value: unknown) => {
      clearTimeout(timer)
      signal?.removeEventListener('abort', abort)
      how(value)
    }
    const abort = (): void => settle(reject)(signal?.reason)
    const timer = setTimeout(settle(reject), seconds * SECOND, new Error(`It did not finish within ${seconds} s`))
    signal?.addEventListener('abort', abort)
    work().then(settle(resolve), settle(reject))
  })
}

function logOf(plugin: string, log: Log): PluginLog {
  const method =
    (level: keyof Log): LogMethod =>
    (first: string | object, message?: string) => {
      if (typeof first === 'string') log[level]({ plugin }, first)
      else if (first instanceof Error) log[level]({ err: first, plugin }, message ?? first.message)
      else log[level]({ ...first, plugin }, message ?? '')
    }
  return { debug: method('debug'), info: method('info'), warn: method('warn'), error: method('error') }
}
