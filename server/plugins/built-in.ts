import type { Api } from '../../api/api.js'
import type { Features } from '../../common/feature.js'
import type { PlatformHost } from '../../platforms/platform.js'
import { loadPlatforms } from '../../platforms/platforms.js'
import { custom } from '../../router/described/firmware.js'
import type { Assembly } from '../assemble.js'

/** Attaches the router, the scheduler and the platforms. Each has a Fastify scope of its own, as other plugins do. */
export async function attachBuiltIns(assembly: Assembly, api: Api, running: Features): Promise<void> {
  const { runtime, dialects, router, scheduler } = assembly
  const plugins: ((host: PlatformHost) => void | Promise<void>)[] = [
    router.attach,
    ({ start }) => start(scheduler),
    ...(await loadPlatforms()).map(({ attach }) => attach),
    async () => {
      dialects.addFirmware(custom)
      await router.discovery.scan()
      await router.catchUp.settled()
    },
  ]
  for (const plugin of plugins) {
    await api.register(async (http: Api) => {
      await plugin({
        ...assembly,
        http,
        log: runtime.log,
        addDialect: (dialect) => dialects.add(dialect),
        addFirmware: (firmware) => dialects.addFirmware(firmware),
        start: (...features) => running.start(...features),
      })
    })
  }
}
