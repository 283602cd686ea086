/* Prints the figures of docs/console.md. It is not a test, and needs an open-file limit above the size of the fleet. */
import { loadavg } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { scoped, startSignalbox } from '../../bench/brokers.js'
import { percentile } from '../../bench/measure.js'
import { encodeSized } from '../../bench/mqtt-client.js'
import { closeBrowserAfter, visit } from './browser.js'

const FLEET = 10_000
const FLEET_RATE = 500
const AT_ONCE = 250
const ROUNDS = 5
const TOPICS = 20_000
const TOPICS_RATE = 2000
const PHASE_MS = 15_000
const TICK_MS = 20
const SCREEN = { viewport: { width: 1280, height: 800 } }

/** Stands in for a test, so that a fault in the page ends the run. */
const STRICT = {
  same(faults) {
    if (faults.length > 0) throw new Error(faults.join('\n'))
  },
}

const reading = (count) =>
  Buffer.from(JSON.stringify({ temperature: 20 + (count % 97) / 10, humidity: 40 + (count % 13), on: count % 3 === 0 }))

/** Goes by the clock, so a late tick makes up for itself. */
function keepSending(scope, rate, send) {
  const started = performance.now()
  let sent = 0
  const timer = setInterval(() => {
    while (sent < ((performance.now() - started) * rate) / 1000) send(sent++)
  }, TICK_MS)
  scope.teardown(() => clearInterval(timer))
}

/** Resolves in the first frame that has the text. */
function shown(page, selector, text) {
  const has = ([selector, text]) =>
    [...document.querySelectorAll(selector)].some((each) => each.textContent.includes(text))
  return page.waitForFunction(has, [selector, text])
}

async function timeFleet(scope) {
  const server = await startSignalbox(scope, { devices: FLEET })
  const devices = []
  while (devices.length < FLEET) {
    const more = Array.from({ length: AT_ONCE }, (_, at) => server.device(scope, devices.length + at))
    devices.push(...(await Promise.all(more)))
  }
  keepSending(scope, FLEET_RATE, (count) =>
    devices[count % FLEET].publish(encodeSized(`default/devices/d${count % FLEET}/telemetry`), reading(count), 0),
  )
  await visit(STRICT, server, SCREEN, async (user) => {
    const { page } = user
    const overview = ['.figure', '10,000of 10,000']
    const actions = [
      ['open the device list', () => user.go('devices'), 'main', '1–25 of'],
      ['turn its page', () => user.click('Next'), 'main', '26–50 of'],
      ['search it', () => user.fill({ Search: 'd123' }), 'tbody tr:first-child', 'd123'],
      ['open a device, with its plots', () => user.go('devices/d123'), '.caption', 'temperature'],
      ['open the client list', () => user.go('clients'), 'main', '1–25 of'],
      ['search the clients', () => user.fill({ Search: 'd123' }), 'tbody tr:first-child', 'd123'],
      ['open the overview', () => user.go(''), ...overview],
      ['reload the console, to the overview', () => page.reload(), ...overview],
    ]
    const times = actions.map(() => [])
    for (let round = 0; round < ROUNDS; round++) {
      for (const [index, [, act, ...content]] of actions.entries()) {
        await sleep(500)
        const started = performance.now()
        await act()
        await shown(page, ...content)
        times[index].push(performance.now() - started)
      }
    }
    console.table(actions.map(([action], index) => ({ action, ms: Math.round(percentile(times[index], 0.5)) })))
  })
}

/** Runs in the page. */
function recordFrames() {
  const record = { frames: [], longTasks: [] }
  new PerformanceObserver((list) =>
    record.longTasks.push(...list.getEntries().map(({ duration }) => duration)),
  ).observe({
    type: 'longtask',
  })
  const draw = (last) =>
    requestAnimationFrame((now) => {
      if (last) record.frames.push(now - last)
      draw(now)
    })
  draw()
  window.takeRecord = () => ({ frames: record.frames.splice(0), longTasks: record.longTasks.splice(0) })
}

async function timeTopics(scope) {
  const server = await startSignalbox(scope, { devices: 1 })
  const device = await server.device(scope, 0)
  // All in one open branch, and out of order, which is the most work for the tree.
  const send = (count, retain) =>
    device.publish(encodeSized(`load/meter-${(count * 7919) % TOPICS}`), reading(count), 0, retain)
  for (let count = 0; count < TOPICS; count++) send(count, true)
  await device.subscribe('load/none', 0)
  keepSending(scope, TOPICS_RATE, (count) => send(count, false))
  await visit(STRICT, server, SCREEN, async (user) => {
    const { page } = user
    const repeat = async (restMs, act) => {
      const end = performance.now() + PHASE_MS
      for (let turn = 0; performance.now() < end; turn++) await Promise.all([act(turn), sleep(restMs)])
    }
    const phases = {
      opening: () => user.go('topics').then(() => shown(page, '[role=treeitem]', '20,000 topics')),
      watching: () =>
        user
          .topic('meter-3')
          .click()
          .then(() => sleep(PHASE_MS)),
      scrolling: () => repeat(50, () => page.mouse.wheel(0, 300)),
      searching: () => repeat(300, (turn) => user.fill({ Search: 'meter-1234'.slice(0, 1 + (turn % 10)) })),
      'following a search by value': () => user.fill({ Search: 'true' }).then(() => sleep(PHASE_MS)),
    }
    await page.evaluate(recordFrames)
    const rows = []
    for (const [phase, act] of Object.entries(phases)) {
      const started = performance.now()
      await act()
      const ms = Math.round(performance.now() - started)
      const { frames, longTasks } = await page.evaluate(() => window.takeRecord())
      const [median, p99, slowest] = [0.5, 0.99, 1].map((share) => Math.round(percentile(frames, share)))
      rows.push({ phase, ms, median, p99, slowest, longTasks: longTasks.length })
    }
    console.table(rows)
    console.log(await page.locator('.heading .note').textContent())
  })
}

const PARTS = { topics: timeTopics, fleet: timeFleet }

await scoped(async (scope) => {
  closeBrowserAfter(scope)
  for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS)) {
    console.log(`${name}, starting at a load average of ${loadavg()[0]}`)
    await scoped(PARTS[name])
  }
})
