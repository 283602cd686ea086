import type { Description } from '../../access/description.js'
import type { Device, Principals } from '../../access/principals.js'
import { own } from '../../common/json.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { MAX_CONTROLS, workable } from './checks.js'
import type { Described } from './firmware.js'

type Known = Partial<Description>

/** Adds what a device's reports show it to have to its description, where no announcement has told that. */
export class Learning {
  readonly #principals: Principals
  readonly #mutex = new KeyedMutex()

  constructor(principals: Principals) {
    this.#principals = principals
  }

  take({ device }: Described, learned: Known): Promise<unknown> | undefined {
    if (!revised(device, learned)) return undefined
    const revise = (row: unknown): Device | undefined => {
      const current = row as Device | undefined
      const isSame = current?.uid === device.uid && current.described?.topic === device.described?.topic
      return isSame ? revised(current, learned) : undefined
    }
    // The reports of a burst mostly teach the same, and then need one write.
    return this.#mutex.run(device.name, async () => {
      if (revise(this.#principals.get(device.name)))
        await this.#principals.update(device.name, (row) => revise(row) ?? row)
    })
  }
}

/** `undefined` if there is nothing new. */
function revised(device: Device, learned: Known): Device | undefined {
  const { described } = device
  const known = described?.known ?? {}
  const controls = known.isComplete ? {} : unknown(learned.controls, known.controls)
  const readings = unknown(learned.readings, known.readings)
  const isComplete = known.isComplete ?? learned.isComplete
  const isNothing = (news: Known): boolean =>
    Object.keys({ ...news.controls, ...news.readings }).length === 0 && isComplete === known.isComplete
  if (!described || isNothing({ controls, readings })) return undefined
  const news = workable({ controls, readings })
  if (isNothing(news)) return undefined
  const all = { controls: { ...known.controls, ...news.controls }, readings: { ...known.readings, ...news.readings } }
  return { ...device, described: { ...described, known: { ...known, ...all, isComplete } } }
}

function unknown<Item>(items: Record<string, Item> = {}, known: Record<string, Item> = {}): Record<string, Item> {
  const added = Object.entries(items).filter(([name]) => !own(known, name))
  return added.length === 0
    ? {}
    : Object.fromEntries(added.slice(0, Math.max(0, MAX_CONTROLS - Object.keys(known).length)))
}
