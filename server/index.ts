import type { Plugin, PluginHost } from './plugins/types.js'
import { startServer as start } from './server.js'

export type * from './plugins/types.js'

// These types are written out, so that the package's declarations promise nothing else.

/** 0 is any free port. */
export type Port = number | 'off'

/** The server's settings, named as its flags are but in camel case. The environment is not read. */
export interface ServerSettings {
  dataDir?: string
  redisUrl?: string
  host?: string
  mqttPort?: Port
  mqttsPort?: Port
  httpPort?: Port
  httpsPort?: Port
  adminToken?: string
  workspace?: string
  tlsNames?: string[]
  timezone?: string
  logLevel?: 'trace' | 'debug' | 'info' | 'warn' | 'error' | 'fatal' | 'silent'
  /** The functions themselves, or module paths and package names. */
  plugins?: (Plugin | string)[]
  /** Any other setting. An unknown name or a bad value fails the start. */
  [setting: string]: string | number | boolean | (Plugin | string)[] | undefined
}

/** A listener that is off has no entry. */
export interface ByListener<Value> {
  mqtt?: Value
  mqtts?: Value
  http?: Value
  https?: Value
}

export interface Server {
  ports: ByListener<number>
  urls: ByListener<string>
  /** Known if it was given, or if this start made it. */
  adminToken: string | undefined
  /** The certificate of the built-in CA, for clients to trust. */
  caPem: string
  /** The Aedes instance that hosts the topic tree. */
  aedes: PluginHost['aedes']
  /** Finishes what is under way, closes all connections and releases the store. */
  stop(): Promise<void>
}

/** Starts a server in this process, and resolves once it is listening. */
export async function startServer(settings: ServerSettings = {}): Promise<Server> {
  const { ports, urls, adminToken, caPem, aedes, stop } = await start(settings, { sharesAedes: true })
  return { ports, urls, adminToken, caPem, aedes, stop }
}
