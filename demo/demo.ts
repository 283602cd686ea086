import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { startAgent } from '../agent/agent.js'
import { ApiClient } from '../common/api-client.js'
import { type Clock, SECOND } from '../common/clock.js'
import { SetupError } from '../common/errors.js'
import { hostZone } from '../common/zones.js'
import { type RunningServer, startServer } from '../server/server.js'
import { Garden, WELL } from './garden.js'
import { LateClock } from './late-clock.js'
import { PAST_MS, playPast } from './past.js'
import { startReceiver } from './receiver.js'
import { GATEWAY, isCast, reportFailures, SIGN, setScene } from './scene.js'
import { Workshop } from './workshop.js'

const REPORT_MS = 3 * SECOND

export interface Demo {
  url: string
  token: string
  stop(): Promise<void>
}

function hints(url: string, token: string, signalbox: string): string {
  return `
Signalbox demo: a simulated workshop and garden, on a server that is thrown away at Ctrl-C.

Open the console:
  ${url}/console/#token=${token}

Or, in a second terminal:
  export SIGNALBOX_URL=${url}
  export SIGNALBOX_TOKEN=${token}
  ${signalbox} send ${SIGN} neopolitan.update say="Hello world"
  ${signalbox} send --group machines config mode=lowPower
  ${signalbox} send ${GATEWAY} firmware version=2.0.0
  ${signalbox} set ${WELL} power1=on
  ${signalbox} discover
  ${signalbox} device list

Their last hour was played at speed, so that the plots have a past.
The garden's devices were found by discovery, and one more waits for you to adopt it.
A schedule blinks the LED each minute. A reaction warns when the press is hot.
`
}

async function startThrowawayServer(
  dataDir: string,
  httpPort: string | undefined,
  clock: Clock,
): Promise<RunningServer> {
  const settings = { dataDir, host: '127.0.0.1', mqttPort: 0, mqttsPort: 0, httpsPort: 'off', logLevel: 'error' }
  try {
    return await startServer({ ...settings, httpPort: httpPort ?? 8080 }, { clock })
  } catch (error) {
    if (httpPort !== undefined || !(error instanceof SetupError)) throw error
    return startServer({ ...settings, httpPort: 0 }, { clock })
  }
}

export async function startDemo({
  httpPort,
  programName,
  screen,
}: {
  httpPort?: string | undefined
  /** How the hints call the program. */
  programName: string
  screen: NodeJS.WriteStream
}): Promise<Demo> {
  const folder = mkdtempSync(join(tmpdir(), 'signalbox-demo-'))
  const stops: (() => unknown)[] = [() => rmSync(folder, { recursive: true, force: true })]
  const stop = async (): Promise<void> => {
    for (const each of stops.splice(0).reverse()) await each()
  }
  try {
    const clock = new LateClock(PAST_MS)
    const server = await startThrowawayServer(join(folder, 'data'), httpPort, clock)
    stops.push(server.stop)
    const { http: url = '', mqtt = '' } = server.urls
    const token = server.adminToken as string
    const api = new ApiClient({ url, token })
    const workshop = new Workshop(api, mqtt, clock)
    stops.push(() => workshop.stop())
    await workshop.start()
    const garden = new Garden(api, mqtt, clock)
    stops.push(() => garden.stop())
    await garden.start()
    const receiver = await startReceiver()
    stops.push(receiver.stop)
    await reportFailures(api, receiver.url)
    await playPast(clock, workshop, garden)
    const timer = setInterval(() => Promise.allSettled([workshop.report(), garden.report()]), REPORT_MS)
    stops.push(() => clearInterval(timer))
    await setScene(api, hostZone())
    screen.write(`${hints(url, token, programName)}\n`)
    if (!isCast(SIGN)) return { url, token, stop }
    const agent = await startAgent({
      url: mqtt,
      id: SIGN,
      token: workshop.tokenOf(SIGN),
      simulate: true,
      stateDir: join(folder, 'agent'),
      screen,
    })
    stops.push(() => agent.stop())
    return { url, token, stop }
  } catch (error) {
    await stop()
    throw error
  }
}
