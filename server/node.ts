import type { Api, Host, Services } from '../api/api.js'
import { buildApi } from '../api/app.js'
import type { ClusterNode } from '../cluster/open.js'
import type { Features } from '../common/feature.js'
import type { Runtime } from '../runtime/runtime.js'
import { DueLoop } from '../scheduler/due-loop.js'
import { type Assembly, assemble, servicesOf } from './assemble.js'
import { KeptDays } from './kept-days.js'
import { attachPlugin } from './plugins/attach.js'
import { attachBuiltIns } from './plugins/built-in.js'
import type { NamedPlugin } from './plugins/load.js'
import type { Settings } from './settings/schema.js'

/** All of a server but its ports and its files. It takes streams for MQTT, and requests for its API. */
export interface Node {
  assembly: Assembly
  services: Services
  api: Api
}

interface Options {
  runtime: Runtime
  cluster?: ClusterNode | undefined
  settings: Settings
  host: Host
  /** Takes each part as it starts, so that the caller can stop them, also after a start that failed halfway. */
  running: Features
  plugins?: NamedPlugin[]
  sharesAedes?: boolean | undefined
  /** Adds what is served from files. */
  addPages?: (api: Api) => Promise<void>
  /** Adds what needs the machine's files and ports, before the API is closed to routes and the first deadline runs. */
  addUpkeep?: (assembly: Assembly, api: Api) => Promise<void>
  signal?: AbortSignal | undefined
}

export async function startNode(options: Options): Promise<Node> {
  const { runtime, cluster, settings, host, running, plugins = [], addPages, addUpkeep, signal } = options
  if (cluster) await running.start(cluster)
  const assembly = assemble(runtime, settings)
  const { dialects, access, broker, retention } = assembly
  broker.parts.host.isSeen = plugins.length > 0 || options.sharesAedes === true
  const services = servicesOf(assembly, host)
  const api = await buildApi(services, addPages)
  running.onStop(() => api.close())

  await running.start(new KeptDays(runtime, settings), dialects, access, retention)
  await attachBuiltIns(assembly, api, running)
  await running.start(broker, ...(cluster ? [cluster.shareBroker(broker.parts)] : []))
  for (const plugin of plugins) await attachPlugin(plugin, { assembly, api, running, signal })
  await addUpkeep?.(assembly, api)
  await api.ready()
  // These announce what a crash left undone, and all the others must hear of it.
  await running.start(
    runtime.store.recovery,
    { start: () => broker.recover(), stop: () => broker.stop() },
    new DueLoop(runtime),
  )
  return { assembly, services, api }
}
