import { setTimeout as sleep } from 'node:timers/promises'

/** Longer than a node's timeout, and than that of a command to Redis. */
const LONG_MS = 7500
export const BACKLOG_BYTES = 256 * 1024

const impairing =
  (manner) =>
  async ({ node, isWhole, lastsMs }, { plan, onFault }) => {
    const mend = node.link.impair(manner, { isWhole })
    await sleep(lastsMs)
    // A frozen node cannot notice anything.
    const isOutage = manner !== 'delay' && isWhole && lastsMs >= LONG_MS && !plan.some(({ kind }) => kind === 'freeze')
    const health = isOutage && (await Promise.race([node.request('GET', '/health').catch(() => {}), sleep(100)]))
    if (health?.status === 200) onFault(`untrue: ${node.name} is cut off, and says that it is well`)
    mend()
  }

/** Each suffers one fault, and resolves when it is over. */
const FAULTS = {
  delay: impairing('delay'),
  hold: impairing('hold'),
  reset: impairing('reset'),

  async 'lost answer'({ node, lastsMs }) {
    const { link } = node
    const mend = link.impair('mute')
    await sleep(lastsMs)
    link.impair('reset')()
    mend()
  },

  async freeze({ node, lastsMs }, { load }) {
    const { process } = node
    process.freeze()
    await sleep(lastsMs / 2)
    load.abandon(node)
    await sleep(lastsMs / 2)
    process.thaw()
  },

  async death({ node, lastsMs }) {
    node.kill()
    await sleep(lastsMs)
  },

  async stop({ node }) {
    if (node.isUp) await node.stop()
  },

  /** More is published for the node than may wait for it, while its link is held. */
  async overflow(fault, world) {
    const { nodes } = world
    const { node } = fault
    const flood = async () => {
      await node.watch('flood', { qos: 0 })
      const publisher = await nodes.find((other) => other !== node).connect()
      const holding = FAULTS.hold({ ...fault, isWhole: true }, world)
      for (let count = 0; count < 3; count++) await publisher.publish('flood', Buffer.alloc(BACKLOG_BYTES / 2))
      await holding
    }
    await Promise.race([flood().catch(() => {}), sleep(2 * LONG_MS)])
  },

  /** The master goes on without its replica for a while, and is then replaced by it. */
  async failover({ lastsMs }, { nodes, redis }) {
    redis.cutReplica(true)
    await sleep(lastsMs / 2)
    const mends = nodes.map(({ link }) => link.impair('reset'))
    for (const { link } of nodes) link.dropHeldRequests()
    redis.failOver()
    await sleep(lastsMs / 2)
    redis.cutReplica(false)
    for (const mend of mends) mend()
  },
}

export const KINDS = Object.keys(FAULTS)

/** One to four faults, close enough together to overlap. */
export function planFaults(random, nodes, kinds) {
  let startMs = 300
  return Array.from({ length: 1 + random.below(4) }, () => {
    startMs += random.below(random.pick([50, 2000]))
    return {
      kind: random.pick(kinds),
      node: random.pick(nodes),
      isWhole: random.below(4) > 0,
      startMs,
      // Chance seldom hits the millisecond in which a write is under way.
      waitsForWrite: random.below(2) === 0,
      lastsMs: random.pick([random.below(50), random.below(3000), random.below(3000), LONG_MS + random.below(2000)]),
    }
  })
}

export async function suffer(fault, world) {
  const { kind, node, startMs, waitsForWrite, lastsMs } = fault
  await sleep(startMs)
  if (waitsForWrite) await Promise.race([nextWrite(node, world), sleep(1000)])
  world.trace(`${kind} of ${node.name} for ${lastsMs} ms`)
  await FAULTS[kind](fault, world)
  world.trace(`end of the ${kind} of ${node.name}`)
}

function nextWrite({ link }, { loop, latency }) {
  return new Promise((resolve) => {
    link.onCommand = (name) => name === 'writeBatch' && loop.outside.after(latency(), resolve)
  })
}
