import { setTimeout as sleep } from 'node:timers/promises'
import { seededRandom } from '../faults/random.js'
import { EventLoop } from './event-loop.js'
import { SimulatedNode } from './node.js'
import { newWorld } from './world.js'

/** Runs `play` with two simulated nodes, of which `a` leads. It is for a test that needs exact or long times. */
export function onTwoNodes(play, settings = {}) {
  const random = seededRandom(1)
  const world = newWorld(new EventLoop(random.fork()), { random, latency: () => 0.3, trace() {} })
  const [a, b] = ['a', 'b'].map((name) => new SimulatedNode(name, world, { settings, aheadMs: 0 }))
  const main = async () => {
    for (const node of [a, b]) await node.start().then(() => sleep(100))
    return play({ a, b, sleep })
  }
  return world.loop.run(main, 600_000)
}
